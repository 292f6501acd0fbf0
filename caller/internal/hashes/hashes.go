// Package hashes serves the caller's own hashes, while their exchanges last.
package hashes

import (
	"context"
	"net/http"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/hashback/hashback/internal/expiring"
	"github.com/hashback/hashback/internal/problem"
	"github.com/hashback/hashback/internal/serve"
	"github.com/hashback/hashback/pkg/hashback"
)

// lifetime ends a hash whose process died before it could remove it.
const lifetime = time.Minute

// A Site is a hashback.Publisher for the caller's own range.
type Site struct{ files expiring.Table }

// New returns a Site that keeps its hashes in one of tables.
func New(tables expiring.Tables) *Site {
	return &Site{tables(expiring.Spec{Name: "own-hashes", Size: 16384})}
}

// Publish implements hashback.Publisher.
func (s *Site) Publish(ctx context.Context, p hashback.Publication) error {
	_, err := expiring.Add(ctx, s.files, p.Name, p.Hash, lifetime)
	return err
}

// Remove implements hashback.Publisher.
func (s *Site) Remove(ctx context.Context, p hashback.Publication) error {
	_, err := s.files.Swap(ctx, p.Name, p.Hash, "", 0)
	return err
}

// Routes adds /hashback/{name}. Only misses are rate-limited: forged claims
// reach us from the issuer's address, and must not use up its real callbacks.
func (s *Site) Routes(router *echo.Echo, edge *serve.Edge) {
	missing := edge.Limited(func(echo.Context) error {
		return problem.New(http.StatusNotFound, problem.NotFound, "No exchange with this name is under way.")
	})
	router.GET("/hashback/:name", func(c echo.Context) error {
		hash, err := s.files.Get(c.Request().Context(), c.Param("name"))
		if err != nil {
			return err
		}
		if hash == "" {
			return missing(c)
		}
		c.Response().Header().Set("Cache-Control", "no-store")
		return c.String(http.StatusOK, hash)
	})
}
