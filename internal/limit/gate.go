package limit

import (
	"context"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/hashback/hashback/internal/expiring"
	"github.com/hashback/hashback/internal/problem"
	"github.com/hashback/hashback/pkg/fetch"
	"github.com/hashback/hashback/pkg/hashback"
)

// gate applies target_failures. Partners have tables of their own, so that
// nothing done in open mode can evict or spend what is theirs.
type gate struct {
	partners, strangers *Shield
	// room is how many of a partner site's callbacks in flight may be for clients
	// that have never succeeded there. The rest are kept for those that have.
	room int

	mu       sync.Mutex
	unproven map[string]int // by site
}

// NewGate returns the limit on failed callbacks to one site. maxCallbacks is
// the fetcher's MaxInFlight.
func NewGate(tables expiring.Tables, perMinute, maxCallbacks int, clients *Failures) hashback.Gate {
	share := maxCallbacks / 8
	return &gate{
		partners: NewShield("partner", tables, perMinute, clients), strangers: NewShield("stranger", tables, perMinute, clients),
		room: max(share-max(share/16, 1), 1), unproven: map[string]int{},
	}
}

func (g *gate) Enter(ctx context.Context, cb hashback.Callback) (hashback.Pass, error) {
	p := &pass{ctx: ctx, cb: cb, gate: g, shield: g.strangers}
	if cb.Partner {
		p.shield = g.partners
	}
	site := fetch.Site(cb.Host)
	var err error
	if p.site, err = p.shield.Enter(ctx, cb.Client, site, site); err != nil {
		return nil, err
	}
	if !p.crowd(1) {
		p.site.Void()
		return nil, TooMany(time.Second, "Too many callbacks to %s are under way. Check that it answers quickly, and try again.", site)
	}
	return p, nil
}

// crowd counts an unproven client's callback to a partner in or out, if there is room.
func (p *pass) crowd(step int) bool {
	if !p.cb.Partner || p.site.proof != "" {
		return true
	}
	g, site := p.gate, p.site.target
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.unproven[site]+step > g.room {
		return false
	}
	if g.unproven[site] += step; g.unproven[site] == 0 {
		delete(g.unproven, site)
	}
	return true
}

type pass struct {
	ctx    context.Context
	cb     hashback.Callback
	gate   *gate
	shield *Shield
	site   Try

	mu        sync.Mutex
	addresses map[netip.Addr]Try
	left      bool
}

// Admit counts by address too in open mode, where a stranger can point any
// number of names at one victim.
func (p *pass) Admit(addr netip.Addr) error {
	if p.cb.Partner {
		return nil
	}
	addr = Client(addr)
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, again := p.addresses[addr]; again {
		return nil
	}
	if p.left || len(p.addresses) == 4 {
		return problem.New(http.StatusBadRequest, hashback.CodeFetchConnect,
			"None of the first four addresses of %s took a connection. Remove the dead ones from DNS.", p.cb.Host)
	}
	try, err := p.shield.Enter(p.ctx, p.cb.Client, addr.String(), "the server behind "+p.cb.Host)
	if err != nil {
		return err
	}
	if p.addresses == nil {
		p.addresses = map[netip.Addr]Try{}
	}
	p.addresses[addr] = try
	return nil
}

func (p *pass) Leave(err error) {
	end := Try.Succeeded
	if err != nil {
		if end = Try.Failed; problem.From(err).Status >= http.StatusTooManyRequests {
			end = Try.Void // One of our own limits stopped it.
		}
	}
	end(p.site)
	p.crowd(-1)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.left = true
	for _, try := range p.addresses {
		// A stranger's name can list a victim's address beside its own, so a
		// success vouches for an address only if it was the one tried.
		if err == nil && len(p.addresses) > 1 {
			try.Void()
		} else {
			end(try)
		}
	}
}
