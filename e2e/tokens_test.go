package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	. "github.com/hashback/hashback/internal/testenv"
	"github.com/hashback/hashback/pkg/hashback"
)

func (s *server) tokenFor(p *partner, query string) hashback.Token {
	s.t.Helper()
	return local.auth(s.tokenURL()+query, p.header()).token(s.t)
}

func (s *server) forwardAuth(token hashback.Token, query string) reply {
	return local.auth(s.at("/api/forward-auth"+query), "Bearer "+token.BearerToken)
}

func (s *server) revoke(token hashback.Token) reply {
	return local.do(http.MethodDelete, s.at("/api/tokens/"+token.ID), "", "Authorization", "Bearer "+token.BearerToken)
}

func (s *server) introspect(asker, token hashback.Token, more string) reply {
	return local.do(http.MethodPost, s.at("/api/introspect"), "token="+token.BearerToken+more, "Authorization", "Bearer "+asker.BearerToken)
}

func (s *server) run(args ...string) string {
	return output(s.t, command(s.kind, append(args, "--config", s.config)...))
}

func (s *server) jwks() string { return local.get(s.at("/.well-known/jwks.json")).body }

// openIssuer has the partners carol and dave, and takes the stranger in open mode.
func openIssuer(t *testing.T) (issuer *server, carol, dave, stranger *partner) {
	carol, dave, stranger = newPartner(t, "carol"), newPartner(t, "dave"), newPartner(t, "stranger")
	issuer = newServer(t, "issuer")
	issuer.fetch = fmt.Sprintf("allow_ports = [%d]", stranger.Port)
	issuer.configure("[hashback]\nopen = true\n%sscopes = [\"read\", \"write\"]\n%saudience = \"billing\"\nlifetime = \"2h\"\n", carol.table(), dave.table()).start()
	return issuer, carol, dave, stranger
}

func TestRequestsCanOnlyNarrowAToken(t *testing.T) {
	t.Parallel()
	issuer, carol, dave, stranger := openIssuer(t)
	for _, tc := range []struct {
		who         *partner
		query, want string
	}{
		{carol, "", issuer.URL + " read write 3600"},
		{carol, "?lifeSpan=60&scope=write+admin", issuer.URL + " write 60"},
		{carol, "?lifeSpan=99999999999999999999&scope=admin", issuer.URL + " <nil> 3600"},
		{dave, "", "billing <nil> 7200"},
		{stranger, "?scope=read", "hashback-test <nil> 3600"},
	} {
		c := part(issuer.tokenFor(tc.who, tc.query).BearerToken, 1)
		if got := fmt.Sprintf("%v %v %v", c["aud"], c["scope"], c["exp"].(float64)-c["iat"].(float64)); got != tc.want {
			t.Errorf("%s%s: got %s", tc.who.name, tc.query, got)
		}
	}
	header := carol.header()
	for _, query := range []string{"lifeSpan=0", "lifeSpan=-1", "lifeSpan=1h", "scope=a&scope=b"} {
		local.auth(issuer.tokenURL()+"?"+query, header).want(t, 400, "bad_request")
	}
	if token := local.do("POST", issuer.tokenURL(), `{"lifeSpan": 5}`, "Authorization", header).token(t); token.ExpiresAt-token.IssuedAt != 5 {
		t.Errorf("got %+v", token)
	}
	for accept, want := range map[string]string{
		"text/html, */*": "application/json", "application/temporal-bearer-token+json": "application/temporal-bearer-token+json",
		"application/json;q=0.5, Application/JWT": "application/jwt", "application/jwt;q=0": "application/json",
	} {
		r := local.get(issuer.tokenURL(), "Authorization", carol.header(), "Accept", accept).want(t, 200)
		if got := r.header.Get("Content-Type"); got != want || strings.HasPrefix(r.body, "ey") != (want == "application/jwt") {
			t.Errorf("%s: got %s", accept, got)
		}
	}
}

func TestTokensPassOnlyWhereTheyShould(t *testing.T) {
	t.Parallel()
	issuer, carol, dave, stranger := openIssuer(t)
	carols, daves, test := issuer.tokenFor(carol, ""), issuer.tokenFor(dave, ""), issuer.tokenFor(stranger, "")
	for range 200 { // This is twice client_rate's burst.
		if h := issuer.forwardAuth(carols, "?scope=write+read").want(t, 200).header; h.Get("X-Auth-Subject") != "carol" || h.Get("X-Auth-Scope") != "read write" {
			t.Fatal(h)
		}
	}
	issuer.forwardAuth(carols, "?scope=rea").want(t, 403, "insufficient_scope")
	issuer.forwardAuth(carols, "?scopes=admin").want(t, 400, "scopes")
	issuer.forwardAuth(daves, "").want(t, 401, "billing")
	issuer.forwardAuth(daves, "?audience=billing").want(t, 200)
	issuer.forwardAuth(test, "").want(t, 401)
	issuer.forwardAuth(test, "?audience=hashback-test").want(t, 200)
	local.get(issuer.at("/api/forward-auth?audience=hashback-test"), "Authorization", "Bearer "+test.BearerToken,
		"X-Forwarded-Uri", "/orders?audience=hashback-test").want(t, 403, "visitor")

	const inactive = `{"active":false}`
	issuer.introspect(carols, daves, "").want(t, 200, `"active":true`, `"sub":"dave"`, `"aud":"billing"`)
	issuer.introspect(carols, test, "").want(t, 200, inactive)
	issuer.introspect(carols, test, "&audience=hashback-test").want(t, 200, `"active":true`)
	issuer.introspect(test, carols, "").want(t, 403)
	issuer.introspect(hashback.Token{}, carols, "").want(t, 401)

	second := issuer.tokenFor(carol, "")
	local.do("DELETE", second.DeleteURL, "", "Authorization", "Bearer "+carols.BearerToken).want(t, 403)
	issuer.forwardAuth(second, "").want(t, 200)
	local.do("DELETE", second.DeleteURL, "", "Authorization", "Bearer "+second.BearerToken).want(t, 204)
	issuer.revoke(second).want(t, 204)
	issuer.forwardAuth(second, "").want(t, 401, "revoked")
	issuer.introspect(carols, second, "").want(t, 200, inactive)

	issuer.edit(`name = "dave"`, `name = "erin"`).reload("reloaded")
	issuer.forwardAuth(daves, "?audience=billing").want(t, 401, "removed")
	issuer.introspect(carols, daves, "").want(t, 200, inactive)
}

// The issuer signs with golang-jwt. This verifies with go-jose.
func verify(jwks, token, name, issuer string) error {
	algorithm, keySet, audience := jose.SignatureAlgorithm(name), decode[jose.JSONWebKeySet](jwks), issuer
	parsed, err := jwt.ParseSigned(token, []jose.SignatureAlgorithm{algorithm})
	if err != nil {
		return err
	}
	var claims jwt.Claims
	if err := parsed.Claims(keySet, &claims); err != nil {
		return err
	}
	return claims.Validate(jwt.Expected{Issuer: issuer, AnyAudience: jwt.Audience{audience}})
}

func TestAnotherLibraryVerifiesThroughRotation(t *testing.T) {
	t.Parallel()
	for _, algorithm := range []string{"ES256", "EdDSA", "RS256"} {
		carol := newPartner(t, "carol")
		issuer := newServer(t, "issuer").configure("[token]\nalgorithm = %q\n%s", algorithm, carol.table()).start()
		metadata := decode[map[string]any](local.get(issuer.at("/.well-known/openid-configuration")).body)
		cached, before := local.get(metadata["jwks_uri"].(string)).body, issuer.tokenFor(carol, "")
		Check(t, verify(cached, before.BearerToken, algorithm, metadata["issuer"].(string)))
		rotate := func(args ...string) {
			old := issuer.jwks()
			issuer.run(append([]string{"keys", "rotate"}, args...)...)
			Eventually(t, "the rotation", func() bool { return issuer.jwks() != old })
		}
		rotate()
		after := issuer.tokenFor(carol, "")
		Check(t, verify(cached, after.BearerToken, algorithm, issuer.URL))
		Check(t, verify(issuer.jwks(), before.BearerToken, algorithm, issuer.URL))
		if part(after.BearerToken, 0)["kid"] == part(before.BearerToken, 0)["kid"] || !strings.Contains(issuer.run("keys", "list"), "retired") {
			t.Error("the key did not change")
		}
		issuer.forwardAuth(after, "").want(t, 200)
		rotate("--revoke")
		issuer.forwardAuth(after, "").want(t, 401)
		if verify(issuer.jwks(), after.BearerToken, algorithm, issuer.URL) == nil || strings.Contains(issuer.jwks(), `"d"`) {
			t.Error("the JWKS holds a revoked or private key")
		}
		issuer.forwardAuth(issuer.tokenFor(carol, ""), "?audience="+url.QueryEscape(issuer.URL)).want(t, 200)
	}
}

func TestKeysAndRevocationsSurviveKill9(t *testing.T) {
	t.Parallel()
	issuer, carol, _, _ := openIssuer(t)
	kept, revoked, jwks := issuer.tokenFor(carol, ""), issuer.tokenFor(carol, ""), issuer.jwks()
	issuer.revoke(revoked).want(t, 204)
	issuer.Stop(os.Kill)
	if issuer.start().jwks() != jwks {
		t.Error("the keys changed")
	}
	issuer.forwardAuth(kept, "").want(t, 200)
	issuer.forwardAuth(revoked, "").want(t, 401, "revoked")
}
