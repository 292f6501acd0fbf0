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

	mu sync.Mutex
	// shards hold the last second in which each value is still spent.
	shards    [16]map[[16]byte]int64
	count     int
	sweeps    int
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
	m := &memoryReplay{size: size, clock: clock}
	for i := range m.shards {
		m.shards[i] = map[[16]byte]int64{}
	}
	return m
}

func (m *memoryReplay) shard(id [16]byte) map[[16]byte]int64 {
	return m.shards[int(id[0])%len(m.shards)]
}

// sweep drops what has expired. A map that is only deleted from keeps growing
// under churn and never shrinks, so each sweep also makes one shard anew.
func (m *memoryReplay) sweep(now int64) {
	m.count = 0
	for _, shard := range m.shards {
		maps.DeleteFunc(shard, func(_ [16]byte, last int64) bool { return last < now })
		m.count += len(shard)
	}
	worn := &m.shards[m.sweeps%len(m.shards)]
	*worn = maps.Collect(maps.All(*worn))
	m.sweeps, m.nextSweep = m.sweeps+1, now+2
}

func (m *memoryReplay) Seen(_ context.Context, id [16]byte, _ time.Time) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	last, ok := m.shard(id)[id]
	return ok && last >= m.clock().Unix(), nil
}

func (m *memoryReplay) Spend(_ context.Context, id [16]byte, until time.Time) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.clock().Unix()
	if last, ok := m.shard(id)[id]; ok && last >= now {
		return false, nil
	}
	if now >= m.nextSweep {
		m.sweep(now)
	}
	if m.count >= m.size {
		return false, errReplayFull
	}
	m.shard(id)[id] = until.Unix()
	m.count++
	return true, nil
}
