// Package check grades an issuer against the rules of HashBack.
package check

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/hashback/hashback/caller/internal/hashes"
	"github.com/hashback/hashback/pkg/hashback"
)

const (
	// Patience is how long a stalled callback is held.
	Patience = 12 * time.Second
	// Pace is the pause before each request. It keeps a run under ordinary limits.
	Pace = 200 * time.Millisecond

	maxRequests = 48
	maxRounds   = 10_000 // the most work that an issuer can ask of us
)

// Config describes a run.
type Config struct {
	// ClientConfig gives TokenURL, Range, Publisher, Draft and Transport. If the
	// Publisher is a *hashes.Site, its callbacks can be seen and steered.
	hashback.ClientConfig
	// Plain says that such a Site also answers plain HTTP on its TLS port.
	Plain          bool
	Pace, Patience time.Duration
}

type run struct {
	Config
	Report
	within hashback.Range
	host   string
	site   *hashes.Site // nil unless the website is our own
	// draft and rounds are terms that the issuer accepts.
	draft  hashback.Draft
	rounds int
	// trusted counts the checks up to the last in which a claim was accepted.
	trusted int
}

// Run sends a few dozen requests at most, one at a time.
func Run(ctx context.Context, cfg Config) (*Report, error) {
	r := &run{Config: cfg, Report: Report{URL: cfg.TokenURL, Drafts: []hashback.Draft{}}}
	r.site, _ = cfg.Publisher.(*hashes.Site)
	u, err := url.Parse(cfg.TokenURL)
	if err != nil {
		return nil, err
	}
	if r.host, err = hashback.ClaimHost(u); err != nil {
		return nil, err
	}
	if r.within, err = hashback.ParseRange(cfg.Range); err != nil {
		return nil, err
	}
	for _, rule := range rules {
		v := verdict{Skipped, "No good claim was accepted, so a refusal would prove nothing."}
		if r.draft != "" || rule.standsAlone {
			v = rule.test(ctx, r)
		}
		r.Checks = append(r.Checks, Result{Name: rule.name, Rule: rule.text, Status: v.status, Detail: v.detail})
	}
	for i := r.trusted; r.draft != "" && i < len(r.Checks); i++ {
		if c := &r.Checks[i]; c.Status == Pass {
			c.Status, c.Detail = Skipped, "No claim was accepted after this, so its refusal may have been a ban."
		}
	}
	return &r.Report, ctx.Err()
}

// findDrafts tries a good claim in each draft. The rest of the run uses the
// oldest that works, since the older ones have more to get wrong.
func findDrafts(ctx context.Context, r *run) verdict {
	drafts, refusals, status := hashback.Drafts(), []string{}, Skipped
	if r.Draft != "" {
		drafts = []hashback.Draft{r.Draft}
	}
	for _, draft := range drafts {
		rounds := 1
		good := func(t *trial) { t.claim.Rounds = rounds }
		got := r.try(ctx, draft, good)
		if want := got.said.AcceptRounds; !got.accepted() && 1 < want && want <= maxRounds {
			rounds = want
			got = r.try(ctx, draft, good)
		}
		if !got.inconclusive() {
			status = Fail
		}
		if !got.accepted() {
			refusals = append(refusals, fmt.Sprintf("%s: %s", draft, got))
			continue
		}
		r.Drafts = append(r.Drafts, draft)
		r.draft, r.rounds = cmp.Or(r.draft, draft), cmp.Or(r.rounds, rounds)
	}
	if r.draft == "" {
		return verdict{status, strings.Join(refusals, " | ")}
	}
	return verdict{Pass, "The other checks use " + string(r.draft) + "."}
}

func challenge(ctx context.Context, r *run) verdict {
	got := r.retrying(ctx, func() outcome { return r.send(ctx, "") })
	switch {
	case got.inconclusive():
		return verdict{Skipped, got.String()}
	case got.status != http.StatusUnauthorized:
		return verdict{Fail, got.String()}
	case !hashBackChallenge.MatchString(strings.Join(got.header.Values("WWW-Authenticate"), ",")):
		return verdict{Fail, "The 401 has no WWW-Authenticate: HashBack."}
	}
	return verdict{Pass, got.String()}
}

var hashBackChallenge = regexp.MustCompile(`(?i)(^|,)\s*HashBack(\s|,|$)`)
