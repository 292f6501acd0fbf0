package api

import (
	"net/http"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/hashback/hashback/internal/problem"
	"github.com/hashback/hashback/internal/serve"
)

const (
	helloCookie   = "__Secure-hello"
	helloLifetime = 30 * time.Minute
)

func (a *API) helloRoutes() {
	a.GET("/hello", a.hello, a.Edge.Guarded)
	a.GET("/hello/", a.hello, a.Edge.Guarded)
}

func (a *API) hello(c echo.Context) error {
	subject, err := a.greeted(c)
	if err != nil {
		return err
	}
	serve.Of(c).Subject = subject
	c.Response().Header().Set("Cache-Control", "no-store")
	return c.String(http.StatusOK, "Hello "+subject+"!")
}

// greeted finds who to greet. Only a HashBack exchange earns the cookie: one
// earned by a bearer token would outlive that token.
func (a *API) greeted(c echo.Context) (string, error) {
	header := c.Request().Header.Get("Authorization")
	if scheme, raw, _ := strings.Cut(header, " "); strings.EqualFold(scheme, "Bearer") {
		claims, err := a.Tokens.Verify(strings.TrimSpace(raw))
		if err != nil {
			e := problem.New(http.StatusUnauthorized, problem.InvalidToken, "%v Get a new one.", err)
			e.Challenge = `Bearer error="invalid_token"`
			return "", e
		}
		return claims.Subject, nil
	}
	if cookie, err := c.Cookie(helloCookie); err == nil && header == "" {
		if claims, err := a.Tokens.VerifyCookie(cookie.Value); err == nil {
			return claims.Subject, nil
		}
	}
	id, err := a.verifyClaim(c)
	if err != nil {
		return "", err
	}
	id.Lifetime = helloLifetime
	value, err := a.Tokens.MintCookie(id)
	if err != nil {
		return "", err
	}
	c.SetCookie(&http.Cookie{Name: helloCookie, Value: value, Path: "/hello", MaxAge: int(helloLifetime.Seconds()),
		Secure: true, HttpOnly: true, SameSite: http.SameSiteStrictMode})
	return id.Subject, nil
}
