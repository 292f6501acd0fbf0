package timing

import (
	"context"
	"time"
)

// Every calls f after each period, until ctx ends.
func Every(ctx context.Context, period time.Duration, f func()) {
	for tick := time.Tick(period); ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-tick:
			f()
		}
	}
}
