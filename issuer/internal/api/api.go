// Package api holds the issuer's routes, a file for each group.
package api

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/hashback/hashback/internal/serve"
	"github.com/hashback/hashback/issuer/internal/settings"
	"github.com/hashback/hashback/issuer/internal/token"
	"github.com/hashback/hashback/pkg/fetch"
	"github.com/hashback/hashback/pkg/hashback"
)

// Deps are the parts that the routes use. They last as long as the process.
type Deps struct {
	Edge    *serve.Edge
	Tokens  *token.Service
	Fetcher *fetch.Client
	Replay  hashback.ReplayStore
	Clock   func() time.Time
}

// An API is the issuer's handler.
type API struct {
	Deps
	*echo.Echo
	cfg    *settings.Issuer
	policy atomic.Pointer[policy]
}

// A policy is the part of the configuration that a reload replaces.
type policy struct {
	verifier *hashback.Verifier
}

var getOrPost = []string{http.MethodGet, http.MethodPost}

// New returns the issuer's handler.
func New(cfg *settings.Issuer, deps Deps) (*API, error) {
	a := &API{Deps: deps, Echo: deps.Edge.Router(), cfg: cfg}
	a.Edge.Health(a.Echo, func(context.Context) error { return nil })
	a.exchangeRoutes()
	a.helloRoutes()
	a.discoveryRoutes()
	return a, a.SetPartners(cfg)
}

// SetPartners puts the partners of from in force.
func (a *API) SetPartners(from *settings.Issuer) error {
	cfg := a.cfg.Verifier
	cfg.Partners = from.Verifier.Partners
	cfg.Fetcher, cfg.Replay, cfg.Peer, cfg.Clock = a.Fetcher, a.Replay, a.Edge.Peer, a.Clock
	cfg.Gate = a.Edge.Gate
	verifier, err := hashback.NewVerifier(cfg)
	if err != nil {
		return err
	}
	a.policy.Store(&policy{verifier: verifier})
	return nil
}
