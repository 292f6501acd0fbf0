package api

import (
	"net/http"

	"github.com/labstack/echo/v4"

	"github.com/hashback/hashback/internal/serve"
	"github.com/hashback/hashback/issuer/internal/token"
	"github.com/hashback/hashback/pkg/hashback"
)

const schemeHashBack = "hashback"

func (a *API) exchangeRoutes() {
	a.Match(getOrPost, "/api/bearer_token", a.exchange, a.Edge.Guarded)
	a.Match(getOrPost, "/api/bearer-token", a.exchange, a.Edge.Guarded)
}

func (a *API) exchange(c echo.Context) error {
	id, err := a.verifyClaim(c)
	if err != nil {
		return err
	}
	raw, claims, err := a.Tokens.Mint(id)
	if err != nil {
		return err
	}
	c.Response().Header().Set("Cache-Control", "no-store")
	return c.JSON(http.StatusOK, hashback.Token{
		BearerToken: raw, IssuedAt: claims.IssuedAt, ExpiresAt: claims.ExpiresAt, NotBefore: claims.IssuedAt, ID: claims.ID,
	})
}

// verifyClaim authenticates a request by its HashBack header.
func (a *API) verifyClaim(c echo.Context) (token.Identity, error) {
	caller, err := a.policy.Load().verifier.Verify(c.Request())
	if err != nil {
		return token.Identity{}, err
	}
	serve.Of(c).Subject = caller.Subject
	for _, warning := range caller.Warnings {
		c.Response().Header().Add(hashback.WarningHeader, warning)
	}
	id := token.Identity{Subject: caller.Subject, Scheme: schemeHashBack, Audience: token.TestAudience, Lifetime: a.cfg.Token.Lifetime.Duration}
	if caller.Partner {
		id.Audience = a.cfg.PublicURL
	}
	return id, nil
}
