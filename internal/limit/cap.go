package limit

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// A Cap bounds how many attempts are under way on this node. Four times as many
// may wait, in order.
type Cap struct {
	size    int64
	slots   *semaphore.Weighted
	waiting atomic.Int64
	// allWaiting counts those who wait at every Cap of this one's kind.
	allWaiting *atomic.Int64
}

func newCap(size int, allWaiting *atomic.Int64) *Cap {
	n := int64(max(size, 1))
	return &Cap{size: n, slots: semaphore.NewWeighted(n), allWaiting: allWaiting}
}

// Acquire takes a slot if it gets one by a deadline, and reports whether it did.
func (c *Cap) Acquire(ctx context.Context, deadline time.Time) bool {
	if c.slots.TryAcquire(1) {
		return true
	}
	defer c.waiting.Add(-1)
	if c.waiting.Add(1) > 4*c.size {
		return false
	}
	defer c.allWaiting.Add(-1)
	if c.allWaiting.Add(1) > maxWaiting {
		return false
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	return c.slots.Acquire(ctx, 1) == nil
}

// Release frees a slot that Acquire took.
func (c *Cap) Release() { c.slots.Release(1) }
