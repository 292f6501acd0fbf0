package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/hashback/hashback/internal/problem"
	"github.com/hashback/hashback/internal/serve"
	"github.com/hashback/hashback/issuer/internal/token"
	"github.com/hashback/hashback/pkg/hashback"
)

const (
	typeJSON     = "application/json"
	typeTemporal = "application/temporal-bearer-token+json"
	typeJWT      = "application/jwt"
)

// A wish is how a request wants its token narrowed. It is read before the
// credentials, so that a slip in it spends none.
type wish struct {
	lifetime time.Duration // 0 for no wish
	scopes   []string
}

func (p params) wish() (w wish, err error) {
	if text := p["lifeSpan"]; text != "" {
		seconds, err := strconv.ParseUint(text, 10, 32)
		if errors.Is(err, strconv.ErrSyntax) || seconds == 0 {
			return w, problem.Invalid("lifeSpan must be a whole number of seconds, 1 or more.")
		}
		w.lifetime = time.Duration(seconds) * time.Second
	}
	w.scopes = strings.Fields(p["scope"])
	return w, nil
}

// readWish is for routes whose body may be something else than parameters.
func readWish(c echo.Context, body []byte) (wish, error) {
	if !bytes.Contains(body, []byte("lifeSpan")) {
		body = nil
	}
	p, err := parseParams(c.Request().URL.RawQuery, body)
	if err != nil {
		return wish{}, err
	}
	return p.wish()
}

// mint is where every scheme ends.
func (a *API) mint(c echo.Context, id token.Identity, w wish) (*hashback.Token, error) {
	serve.Of(c).Subject = id.Subject
	header := c.Response().Header()
	if w.lifetime > 0 {
		id.Lifetime = min(id.Lifetime, w.lifetime)
	}
	if len(w.scopes) > 0 {
		id.Scopes = slices.DeleteFunc(slices.Clone(id.Scopes), func(s string) bool { return !slices.Contains(w.scopes, s) })
		if i := slices.IndexFunc(w.scopes, func(s string) bool { return !slices.Contains(id.Scopes, s) }); i >= 0 {
			header.Add(hashback.WarningHeader, "the token lacks the scope "+strconv.QuoteToASCII(w.scopes[i][:min(len(w.scopes[i]), 64)])+", which you were not granted")
		}
	}
	raw, claims, err := a.Tokens.Mint(id)
	if err != nil {
		return nil, err
	}
	header["Cache-Control"] = noStore
	return &hashback.Token{
		BearerToken: raw, IssuedAt: claims.IssuedAt, ExpiresAt: claims.ExpiresAt, NotBefore: claims.IssuedAt,
		ID: claims.ID, DeleteURL: a.cfg.PublicURL + "/api/tokens/" + claims.ID,
	}, nil
}

// render makes the token reply, in the form that Accept picks.
func (a *API) render(c echo.Context, id token.Identity, w wish) (kind string, body []byte, err error) {
	reply, err := a.mint(c, id, w)
	if err != nil {
		return "", nil, err
	}
	if kind = replyType(c.Request().Header["Accept"]); kind == typeJWT {
		return kind, []byte(reply.BearerToken), nil
	}
	body, err = json.Marshal(reply)
	return kind, append(body, '\n'), err
}

// grant replies with a token.
func (a *API) grant(c echo.Context, id token.Identity, w wish) error {
	kind, body, err := a.render(c, id, w)
	if err != nil {
		return err
	}
	return c.Blob(http.StatusOK, kind, body)
}

// replyType returns the first of the most wanted types, or JSON if none is ours.
func replyType(accept []string) string {
	best, most := typeJSON, 0.0
	for item := range strings.SplitSeq(strings.ToLower(strings.Join(accept, ",")), ",") {
		kind, rest, _ := strings.Cut(item, ";")
		weight := 1.0
		if _, q, ok := strings.Cut(rest, "q="); ok {
			weight, _ = strconv.ParseFloat(strings.TrimSpace(q), 64) // An unreadable weight counts as 0.
		}
		if kind = strings.TrimSpace(kind); weight > most && (kind == typeJSON || kind == typeTemporal || kind == typeJWT) {
			best, most = kind, weight
		}
	}
	return best
}
