package expiring

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/hashback/hashback/internal/digest"
	"github.com/hashback/hashback/internal/timing"
)

// Memory returns tables that live in this process.
func Memory(clock func() time.Time) Tables {
	return func(spec Spec) Table {
		return &memoryTable{spec: spec, clock: timing.Steady(clock), entries: newQueue()}
	}
}

type entry struct {
	value   string
	expires int64
}

type memoryTable struct {
	spec  Spec
	clock func() time.Time

	mu sync.Mutex
	// The order of writing is near enough the order of expiry.
	entries *queue
}

func (m *memoryTable) Now() time.Time { return m.clock() }

func (m *memoryTable) Get(_ context.Context, name string) (string, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.entries.places) == 0 {
		return "", nil // As the tables of failures mostly are.
	}
	return m.live(digest.Of(name)), nil
}

func (m *memoryTable) live(key digest.Key) string {
	if e := m.entries.get(key); e.value != "" && m.clock().UnixNano() < e.expires {
		return e.value
	}
	return ""
}

func (m *memoryTable) Swap(_ context.Context, name, old, next string, ttl time.Duration) (string, error) {
	key := digest.Of(name)
	m.mu.Lock()
	defer m.mu.Unlock()
	if found := m.live(key); found != old {
		return found, nil
	}
	if m.entries.remove(key); next == "" {
		return old, nil
	}
	now := m.clock()
	for range 2 { // Two for each one added clears out what a flood has left.
		if oldest := m.entries.oldest(); oldest.expires <= now.UnixNano() {
			m.entries.remove(oldest.key)
		}
	}
	if len(m.entries.places) >= m.spec.Size {
		if !m.spec.Evict {
			return "", ErrFull
		}
		m.entries.remove(m.entries.oldest().key)
	}
	// The clone lets go of any request that the value is part of.
	m.entries.add(key, entry{strings.Clone(next), now.Add(ttl).UnixNano()})
	return old, nil
}
