// Package limit holds the abuse limits: request rates, and budgets for failures.
package limit

import (
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"github.com/hashback/hashback/internal/problem"
	"github.com/hashback/hashback/pkg/hashback"
)

// tableSize bounds each table here. A full one forgets its oldest entry.
const tableSize = 32768

// lag is how late a node may be to see what another has counted.
const lag = 100 * time.Millisecond

// Client returns the client that an address counts as: an IPv4 address, or the
// IPv6 /56 that one subscriber commonly holds.
func Client(addr netip.Addr) netip.Addr {
	if addr = addr.Unmap(); addr.Is6() {
		network, _ := addr.Prefix(56)
		return network.Addr()
	}
	return addr
}

// A Rate limits each client's requests on this node.
type Rate struct {
	perSecond int
	clock     func() time.Time

	mu      sync.Mutex
	buckets *simplelru.LRU[netip.Addr, *rate.Limiter]
}

// NewRate returns a Rate whose buckets hold two seconds' worth.
func NewRate(perSecond int, clock func() time.Time) *Rate {
	buckets, _ := simplelru.NewLRU[netip.Addr, *rate.Limiter](tableSize, nil) // Only a size below 1 fails.
	return &Rate{perSecond: perSecond, clock: clock, buckets: buckets}
}

// Allow counts one request, or returns a 429.
func (r *Rate) Allow(addr netip.Addr) error {
	client := Client(addr)
	r.mu.Lock()
	defer r.mu.Unlock()
	bucket, ok := r.buckets.Get(client)
	if !ok {
		bucket = rate.NewLimiter(rate.Limit(r.perSecond), 2*r.perSecond)
		r.buckets.Add(client, bucket)
	}
	if bucket.AllowN(r.clock(), 1) {
		return nil
	}
	return TooMany(time.Second, "Your address is over %d requests a second. Slow down, and reuse your token.", r.perSecond)
}

// TooMany returns a 429.
func TooMany(wait time.Duration, format string, args ...any) error {
	e := problem.New(http.StatusTooManyRequests, hashback.CodeRateLimited, format, args...)
	e.RetryAfter = wait
	return e
}
