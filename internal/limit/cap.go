package limit

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// A Cap bounds how many attempts are under way for each key on this node. Four
// times as many may wait, in order.
type Cap struct {
	size int

	mu      sync.Mutex
	keys    map[string]*slots // only those in use
	waiting int
	// spare holds slots that no key is using, since most keys come and go with one attempt.
	spare sync.Pool
}

type slots struct {
	*semaphore.Weighted
	users int // holding or waiting
}

// NewCap returns a Cap with size slots for each key.
func NewCap(size int) *Cap {
	c := &Cap{size: max(size, 1), keys: map[string]*slots{}}
	c.spare.New = func() any { return &slots{Weighted: semaphore.NewWeighted(int64(c.size))} }
	return c
}

// Acquire takes a slot if it gets one by a deadline, and reports whether it did.
func (c *Cap) Acquire(ctx context.Context, key string, deadline time.Time) bool {
	c.mu.Lock()
	s := c.keys[key]
	if s == nil {
		s = c.spare.Get().(*slots)
		c.keys[key] = s
	}
	s.users++
	got := s.TryAcquire(1)
	if !got && s.users <= 5*c.size && c.waiting < maxWaiting {
		c.waiting++
		c.mu.Unlock()
		ctx, cancel := context.WithDeadline(ctx, deadline)
		got = s.Acquire(ctx, 1) == nil
		cancel()
		c.mu.Lock()
		c.waiting--
	}
	if !got {
		c.leave(key, s)
	}
	c.mu.Unlock()
	return got
}

// Release frees a slot that Acquire took.
func (c *Cap) Release(key string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.keys[key]
	s.Release(1)
	c.leave(key, s)
}

func (c *Cap) leave(key string, s *slots) {
	if s.users--; s.users == 0 {
		delete(c.keys, key)
		c.spare.Put(s)
	}
}
