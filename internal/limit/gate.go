package limit

import (
	"context"
	"net/http"
	"net/netip"
	"sync"

	"github.com/hashback/hashback/internal/expiring"
	"github.com/hashback/hashback/internal/problem"
	"github.com/hashback/hashback/pkg/fetch"
	"github.com/hashback/hashback/pkg/hashback"
)

// gate applies target_failures. Partners have tables of their own, so that
// nothing done in open mode can evict or spend what is theirs.
type gate struct{ partners, strangers *Shield }

// NewGate returns the limit on failed callbacks to one site.
func NewGate(tables expiring.Tables, perMinute int, clients *Failures) hashback.Gate {
	return gate{NewShield("partner", tables, perMinute, clients), NewShield("stranger", tables, perMinute, clients)}
}

func (g gate) Enter(ctx context.Context, cb hashback.Callback) (hashback.Pass, error) {
	p := &pass{ctx: ctx, cb: cb, shield: g.strangers}
	if cb.Partner {
		p.shield = g.partners
	}
	site := fetch.Site(cb.Host)
	var err error
	if p.site, err = p.shield.Enter(ctx, cb.Client, site, site); err != nil {
		return nil, err
	}
	return p, nil
}

type pass struct {
	ctx    context.Context
	cb     hashback.Callback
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
