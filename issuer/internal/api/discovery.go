package api

import (
	"net/http"

	"github.com/labstack/echo/v4"
)

func (a *API) discoveryRoutes() {
	a.GET("/.well-known/jwks.json", func(c echo.Context) error {
		return c.JSONBlob(http.StatusOK, a.Tokens.JWKS())
	}, a.Edge.Limited)
}
