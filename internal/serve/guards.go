package serve

import (
	"net"
	"net/http"
	"net/netip"
	"sync"

	"github.com/labstack/echo/v4"

	"github.com/hashback/hashback/internal/limit"
	"github.com/hashback/hashback/internal/problem"
	"github.com/hashback/hashback/pkg/hashback"
)

// Limited is middleware that applies client_rate.
func (e *Edge) Limited(next echo.HandlerFunc) echo.HandlerFunc {
	return func(c echo.Context) error {
		if err := e.rate.Allow(Of(c).Client); err != nil {
			return err
		}
		return next(c)
	}
}

// Secure is middleware for routes that take what nobody can guess. It demands
// TLS, and applies client_rate.
func (e *Edge) Secure(next echo.HandlerFunc) echo.HandlerFunc {
	return e.Limited(func(c echo.Context) error {
		if !Of(c).Secure {
			return problem.New(http.StatusBadRequest, hashback.CodeInsecureTransport,
				"Send this request over https. If it was, the proxy must say so with X-Forwarded-Proto: https.")
		}
		return next(c)
	})
}

// Guarded is middleware for routes that authenticate. It adds client_failures to Secure.
func (e *Edge) Guarded(next echo.HandlerFunc) echo.HandlerFunc {
	return e.Secure(func(c echo.Context) error {
		r := Of(c)
		if err := e.Failures.Allow(c.Request().Context(), r.Client); err != nil {
			return err
		}
		err := next(c)
		if err != nil && failed(problem.From(err)) {
			e.Failures.Count(r.Client)
		}
		return err
	})
}

// failed tells a failed authentication from a request that made no attempt.
func failed(e *hashback.Error) bool {
	return (e.Status == http.StatusBadRequest || e.Status == http.StatusUnauthorized) &&
		e.Code != hashback.CodeUnauthenticated && e.Code != problem.BadRequest
}

// proxiesOnly keeps a plain-HTTP server for its proxies. Health checks are let
// through, since they often come from elsewhere and reveal nothing.
func (e *Edge) proxiesOnly(next echo.HandlerFunc) echo.HandlerFunc {
	return func(c echo.Context) error {
		if c.Path() == "/healthz" || c.Path() == "/readyz" || e.trusted(peerAddr(c.Request().RemoteAddr)) {
			return next(c)
		}
		return problem.New(http.StatusBadRequest, hashback.CodeInsecureTransport,
			"This port serves plain HTTP to trusted proxies alone. Call %s.", e.cfg.PublicURL)
	}
}

// boundConnections returns an http.Server's ConnState that applies
// max_connections. One client that is not a proxy may hold an eighth.
func (e *Edge) boundConnections() func(net.Conn, http.ConnState) {
	var mu sync.Mutex
	total, byClient := 0, map[netip.Addr]int{}
	return func(conn net.Conn, state http.ConnState) {
		step := 1
		switch state {
		case http.StateActive, http.StateIdle:
			return
		case http.StateClosed, http.StateHijacked:
			step = -1
		}
		peer := peerAddr(conn.RemoteAddr().String())
		client, most := limit.Client(peer), e.cfg.Limits.MaxConnections
		mu.Lock()
		total += step
		byClient[client] += step
		over := total > most || byClient[client] > most/8 && !e.trusted(peer)
		if byClient[client] == 0 {
			delete(byClient, client)
		}
		mu.Unlock()
		if over && state == http.StateNew {
			_ = conn.Close() // The server then reports it closed, which uncounts it.
		}
	}
}
