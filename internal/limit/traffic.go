package limit

import (
	"sync"
	"sync/atomic"
)

// traffic is one partner's callbacks on this node.
type traffic struct {
	// caps are in the order that an unknown client takes them: most of the partner's
	// slots, some of everyone's, and all the partner's. A known client needs only the last.
	caps     [3]*Cap
	reserved atomic.Int64 // callbacks under way that have paid
	users    int          // holding or waiting
}

// The places in traffic.caps that have a meaning of their own.
const (
	everyonesCap = 1
	partnersCap  = 2
)

// trafficTable holds the traffic of each partner that has any.
type trafficTable struct {
	mu   sync.Mutex
	busy map[string]*traffic
	// spare is for reuse, since most partners come and go with one callback.
	spare sync.Pool
}

// newTrafficTable gives each partner share slots.
func newTrafficTable(share int) *trafficTable {
	t, waiting := &trafficTable{busy: map[string]*traffic{}}, new([3]atomic.Int64)
	everyones := newCap(3*share, &waiting[everyonesCap])
	t.spare.New = func() any {
		return &traffic{caps: [3]*Cap{newCap(share-max(share/16, 1), &waiting[0]), everyones, newCap(share, &waiting[partnersCap])}}
	}
	return t
}

func (t *trafficTable) join(partner string) *traffic {
	t.mu.Lock()
	defer t.mu.Unlock()
	found := t.busy[partner]
	if found == nil {
		found = t.spare.Get().(*traffic)
		t.busy[partner] = found
	}
	found.users++
	return found
}

// leave takes what join returned, once the caller's slots are released.
func (t *trafficTable) leave(partner string, joined *traffic) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if joined.users--; joined.users == 0 {
		delete(t.busy, partner)
		t.spare.Put(joined)
	}
}
