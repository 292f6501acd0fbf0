package hashback

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"
)

// A ReplayStore remembers spent values. Servers that answer to the same name
// must share one. Any error refuses the request: as it is if it is an *Error,
// else with a 503.
type ReplayStore interface {
	// Seen reports whether id is spent. until is what Spend would be given; a
	// store that has lost its memory can tell from it which claims are in doubt.
	Seen(ctx context.Context, id [16]byte, until time.Time) (bool, error)
	// Spend marks id as spent until the given time, and reports whether this
	// call was the one to do so. It is atomic, and a full store must fail
	// rather than forget.
	Spend(ctx context.Context, id [16]byte, until time.Time) (bool, error)
}

var errReplayFull = errors.New("hashback: the replay store is full")

type memoryReplay struct {
	size  int
	clock func() time.Time

	mu        sync.Mutex
	spent     map[[16]byte]int64 // the last second in which each is still spent
	nextSweep int64
}

// NewMemoryReplayStore returns a store for one process, which a restart empties.
// It holds up to size values; 0 means a million. A nil clock means time.Now.
func NewMemoryReplayStore(size int, clock func() time.Time) ReplayStore {
	if size <= 0 {
		size = 1_000_000
	}
	if clock == nil {
		clock = time.Now
	}
	return &memoryReplay{size: size, clock: clock, spent: map[[16]byte]int64{}}
}

func (m *memoryReplay) Seen(_ context.Context, id [16]byte, _ time.Time) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	last, ok := m.spent[id]
	return ok && last >= m.clock().Unix(), nil
}

func (m *memoryReplay) Spend(_ context.Context, id [16]byte, until time.Time) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.clock().Unix()
	if last, ok := m.spent[id]; ok && last >= now {
		return false, nil
	}
	if now >= m.nextSweep {
		maps.DeleteFunc(m.spent, func(_ [16]byte, last int64) bool { return last < now })
		m.nextSweep = now + 2
	}
	if len(m.spent) >= m.size {
		return false, errReplayFull
	}
	m.spent[id] = until.Unix()
	return true, nil
}
