package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hashback/hashback/internal/scheme/digest"
	"github.com/hashback/hashback/internal/scheme/pihole"
	. "github.com/hashback/hashback/internal/testenv"
	. "github.com/hashback/hashback/internal/testenv/stores"
	"github.com/hashback/hashback/pkg/hashback"
)

// wideSkew lets a header outlast an upgrade, so that only the record of it can refuse it.
const wideSkew = "[hashback]\nclock_skew = \"2m\"\n"

// rotateFor rotates the keys with s's own binary, and waits until each node has followed.
func rotateFor(s *server, others []*server, flags ...string) {
	old := s.jwks()
	s.operate("", append([]string{"keys", "rotate"}, flags...)...)
	for _, node := range append(others, s) {
		Eventually(s.t, "the rotation", func() bool { return node.jwks() != old })
	}
}

// keepsRows checks that each row of a listing is still there. Columns may have been added.
func keepsRows(t *testing.T, before, after string) {
	t.Helper()
	for _, row := range some(t, strings.Split(before, "\n")[1:]) {
		if !slices.ContainsFunc(strings.Split(after, "\n"), func(line string) bool {
			return !slices.ContainsFunc(strings.Fields(row), func(field string) bool { return !slices.Contains(strings.Fields(line), field) })
		}) {
			t.Errorf("the row %q is not in\n%s", row, after)
		}
	}
}

func TestReleasedDataOpensWhole(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		for name, state := range map[string]func(*testing.T) string{
			"SQLite and journals":     func(*testing.T) string { return "" },
			"PostgreSQL and journals": func(t *testing.T) string { return fmt.Sprintf("[state]\npostgres_url = %q\n", Postgres(t)) },
			"PostgreSQL and Redis":    sharedState,
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				carol := newPartner(t, "carol")
				issuer := r.server(t, "issuer").configure("%s", state(t)+wideSkew+allSchemes+carol.table())
				checkWhole := fill(t, issuer, carol)
				issuer.Stop(os.Kill) // This leaves SQLite's log and the journals as a crash does.
				issuer.release = string(today)
				for range 2 { // The first start migrates, and the second opens the result.
					issuer.start()
					checkWhole()
					issuer.Stop(syscall.SIGTERM)
				}

				// The release's next key takes over, so its private half is whole too.
				published := issuer.start().jwks()
				rotateFor(issuer, nil)
				Check(t, verify(published, issuer.tokenFor(carol, "").BearerToken, "ES256", issuer.URL))
			})
		}
	})
}

// fill starts a released issuer, and has it store one of everything. It returns the
// check that all of it is still in force.
func fill(t *testing.T, issuer *server, carol *partner) (checkWhole func()) {
	r := release(issuer.release)
	for _, scheme := range releasedSchemes {
		issuer.operate("pw", "users", "add", "Zoë-"+scheme, "--scheme", scheme)
	}
	issuer.start()
	for _, scheme := range []string{"relief", "pwh"} {
		local.post(issuer.at("/api/"+scheme+"/register"), "username", "self-"+scheme, "scheme", scrypt, "hash", fake("a")).want(t, 201)
	}
	issuer.operate("pw", "users", "add", "bob", "--scheme", "digest")

	ofWithdrawnKey := issuer.tokenFor(carol, "")
	rotateFor(issuer, nil, "--revoke")
	ofRetiredKey := issuer.tokenFor(carol, "")
	rotateFor(issuer, nil)
	ofActiveKey, revoked := issuer.tokenFor(carol, ""), issuer.tokenFor(carol, "")
	issuer.revoke(revoked).want(t, 204)
	jwks, keys, users := issuer.jwks(), issuer.operate("", "keys", "list"), issuer.operate("", "users", "list")
	reply{status: 200, body: keys}.want(t, 200, "next", "active", "retired")

	header, challenge, count := carol.header(), local.get(issuer.at(digest.Path)), 1
	cookie, _, _ := strings.Cut(local.auth(issuer.at("/hello"), header).want(t, 200).header.Get("Set-Cookie"), ";")
	spentAnswer := answer(challenge, "bob", "pw", count)
	local.auth(issuer.at(digest.Path), spentAnswer).token(t)

	return func() {
		local.get(issuer.at("/readyz")).want(t, 200)
		local.auth(issuer.tokenURL(), header).want(t, 400, "replayed")
		local.auth(issuer.at(digest.Path), spentAnswer).want(t, 401, "replayed")
		count++ // An even count names the account by its userhash.
		local.auth(issuer.at(digest.Path), answer(challenge, "bob", "pw", count)).token(t)

		if got := issuer.jwks(); got != jwks {
			t.Errorf("the keys were\n%s\nand are\n%s", jwks, got)
		}
		keepsRows(t, keys, issuer.operate("", "keys", "list"))
		fresh := issuer.tokenFor(carol, "")
		Check(t, verify(jwks, fresh.BearerToken, "ES256", issuer.URL))
		if part(fresh.BearerToken, 0)["kid"] != part(ofActiveKey.BearerToken, 0)["kid"] {
			t.Error("another key signs")
		}
		issuer.forwardAuth(ofActiveKey, "").want(t, 200)
		issuer.forwardAuth(ofRetiredKey, "").want(t, 200)
		issuer.forwardAuth(ofWithdrawnKey, "").want(t, 401)
		issuer.forwardAuth(revoked, "").want(t, 401, "revoked")
		local.get(issuer.at("/hello"), "Cookie", cookie).want(t, 200, "Hello carol!")

		keepsRows(t, users, issuer.operate("", "users", "list"))
		for _, scheme := range releasedSchemes {
			issuer.greets(r.logIn(issuer, scheme, "Zoë-"+scheme, "pw"), scheme+":Zoë-"+scheme)
		}
		for _, scheme := range []string{"relief", "pwh"} {
			token := local.post(issuer.at("/api/"+scheme+"/login"), "username", "self-"+scheme, "scheme", scrypt, "hash", fake("a")).token(t)
			if audience := part(token.BearerToken, 1)["aud"]; audience != "hashback-test" {
				t.Errorf("a self-registered %s account got a token for %v", scheme, audience)
			}
		}
	}
}

func TestReleasedAndTodaysNodeActAsOne(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		carol, older, newer := newPartner(t, "carol"), r.server(t, "issuer"), today.server(t, "issuer")
		tables := sharedState(t) + wideSkew + allSchemes + carol.table()
		newer.URL = older.URL
		older.configure("%s", tables).start()
		older.operate("pw", "users", "add", "bob", "--scheme", "digest")
		early := carol.header()
		local.auth(older.tokenURL(), early).token(t)
		newer.configure("%s", tables).start()
		local.auth(newer.tokenURL(), early).want(t, 400, "replayed")
		newer.operate("pw", "users", "add", "admin", "--scheme", "pihole")

		nodes := []*server{older, newer}
		for i, a := range nodes {
			b, header := nodes[1-i], carol.header()
			token := local.auth(a.tokenURL(), header).token(t)
			local.auth(b.tokenURL(), header).want(t, 400, "replayed")

			rotateFor(newer, []*server{older}) // An older command refuses a newer schema.
			b.forwardAuth(a.tokenFor(carol, ""), "").want(t, 200)
			b.forwardAuth(token, "").want(t, 200)
			a.revoke(token).want(t, 204)
			Eventually(t, "the revocation", func() bool { return strings.Contains(b.forwardAuth(token, "").body, "revoked") })

			digestAnswer := answer(local.get(a.at(digest.Path)), "bob", "pw", 1)
			local.auth(b.at(digest.Path), digestAnswer).token(t)
			local.auth(a.at(digest.Path), digestAnswer).want(t, 401, "replayed")

			body := "response=" + pihole.Response(decode[pihole.Reply](local.get(a.at(pihole.Path)).body).Challenge, pihole.PasswordHash("pw"))
			sid := *decode[pihole.Reply](local.do("POST", b.at(pihole.Path), body).want(t, 200).body).Session.SID
			local.do("POST", a.at(pihole.Path), body).want(t, 401)
			local.get(a.at(pihole.Path+"/token"), "sid", sid).token(t)
		}
		for range 5 {
			header := carol.header()
			codes := AtOnce(10, func(i int) string {
				reply := local.auth(nodes[i%2].tokenURL(), header)
				return fmt.Sprint(reply.status, reply.code())
			})
			if slices.Sort(codes); !slices.Equal(codes, append([]string{"200"}, slices.Repeat([]string{"400" + hashback.CodeReplayed}, 9)...)) {
				t.Errorf("ten copies of one header got %v", codes)
			}
		}
	})
}
