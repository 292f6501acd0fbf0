package e2e

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	. "github.com/hashback/hashback/internal/testenv"
	"github.com/hashback/hashback/pkg/hashback"
)

// testAPI starts an open issuer and a public caller that may call it and other ports.
func testAPI(t *testing.T, issuerTables string, ports ...int) (issuer, caller *server) {
	issuer, caller = newServer(t, "issuer"), newServer(t, "caller")
	issuer.fetch = fmt.Sprintf("allow_ports = [%d]", caller.port)
	caller.fetch = "allow_ports = " + strings.ReplaceAll(fmt.Sprint(append(ports, issuer.port)), " ", ",")
	issuer.configure("[hashback]\nopen = true\nhash_host = %q\n%s", caller.URL, issuerTables).start()
	caller.configure("[public]\nenabled = true").start()
	return issuer, caller
}

func TestHashHost(t *testing.T) {
	t.Parallel()
	_, caller := testAPI(t, "")
	url := caller.at("/hash/0b1c2d3e-4f50-6172-8394-a5b6c7d8e9f0")
	local.get(url).want(t, 404)
	for _, body := range []string{"", "<script>", fake("a")[:43], fake("a") + fake("a")} {
		local.do("PUT", url, body).want(t, 400)
	}
	local.do("PUT", caller.at("/hash/index.html"), fake("a")).want(t, 400, "UUID")
	local.do("PUT", url, fake("a")+"\r\n").want(t, 200, fake("a"))
	taken := local.do("PUT", url, fake("b")).want(t, 409)
	if r := local.get(url); r.body != fake("a") || !strings.HasPrefix(r.header.Get("Content-Type"), "text/plain") || taken.header.Get("Access-Control-Allow-Origin") != "*" {
		t.Error(r, taken)
	}
	local.get(strings.Replace(url, "/hash/", "/hashback/", 1)).want(t, 404)

	caller.Stop(os.Kill)
	fails(t, command("caller", "serve", "--config", caller.configure("[public]\nenabled = true\n[[issuers]]\nname = \"a\"").config), "cannot go with")
	caller.configure("").start()
	local.do("PUT", url, fake("a")).want(t, 404)
	local.do("POST", caller.at("/call"), url).want(t, 404)
}

func TestCallNeedsConsentAndShowsInertText(t *testing.T) {
	t.Parallel()
	var consent atomic.Value
	var calls atomic.Int64
	api := NewSite(t, "api.localhost", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/.well-known/hashback-test.json" {
			_, _ = io.WriteString(w, consent.Load().(string))
			return
		}
		calls.Add(1)
		w.Header().Set("Content-Type", "text/html")
		_, _ = io.WriteString(w, "<script>\x1b[2J\u202e\n    0 ms  Forged line"+strings.Repeat("x", 1<<20))
	}))
	issuer, caller := testAPI(t, "", api.Port)
	call := func(url string) reply { return local.do("POST", caller.at("/call"), url+"\n") }
	call(issuer.at("/hello")).want(t, 200, "Callbacks seen: 1", "User-Agent: HashBack", "Hello "+caller.URL+"/hashback/!", "Accepted")

	for _, text := range []string{"", "secret page", `{"GetPermissionGrantedTo":"other.example"}`} {
		consent.Store(text)
		if r := call(api.URL+"/x").want(t, 403, "no_consent", "hashback-test.json"); strings.Contains(r.body, "secret page") || calls.Load() != 0 {
			t.Errorf("%d calls, and %s", calls.Load(), r.body)
		}
	}
	unlisted := NewSite(t, "api.localhost", http.NotFoundHandler())
	if call(unlisted.URL).want(t, 403, "address_refused"); unlisted.Conns.Load() != 0 {
		t.Error("a port that is not allowed was dialled")
	}
	for _, url := range []string{"", "http://api.localhost/", "https://127.0.0.1/", "https://me@api.localhost/"} {
		call(url).want(t, 400)
	}
	consent.Store(`{"GetPermissionGrantedTo":"Caller.localhost"}`)
	r := call(api.URL+"/x").want(t, 200, "Callbacks seen: 0")
	if len(r.body) > 4000 || strings.ContainsAny(r.body, "\x1b\u202e") || strings.Contains(r.body, "\n    0 ms  Forged") || !strings.HasPrefix(r.header.Get("Content-Type"), "text/plain") {
		t.Errorf("%q", r.body)
	}

	consent.Store("")
	for i := 0; !strings.Contains(call(api.URL).body, "Your address has failed"); i++ {
		if i == 60 {
			t.Fatal("calls without consent are not limited")
		}
	}
}

func TestCheckPassesOurIssuer(t *testing.T) {
	t.Parallel()
	const clean = "20 passed, 0 warned, 0 failed, 0 skipped"
	t.Run("through /call", func(t *testing.T) {
		t.Parallel()
		issuer, caller := testAPI(t, "")
		local.do("POST", caller.at("/call?check=1&folder=hash"), issuer.tokenURL()).want(t, 200, clean)
	})
	t.Run("with --listen", func(t *testing.T) {
		t.Parallel()
		port := FreePorts(1)
		site := fmt.Sprintf("https://carol.localhost:%d", port)
		issuer := newServer(t, "issuer").configure("[hashback]\nstrict = true\nmin_rounds = 3\n%s", partnerTable("carol", site)).start()
		if out := output(t, command("caller", "check", issuer.URL, "--ca-file", caFile, "--verify-url", site+"/hashback/",
			"--listen", Loopback(port), "--cert-file", certFile, "--key-file", keyFile)); !strings.Contains(out, clean) {
			t.Error(out)
		}
	})
	t.Run("with --put", func(t *testing.T) {
		t.Parallel()
		issuer, caller := testAPI(t, `drafts = ["4.2"]`)
		args := []string{"check", issuer.URL, "--ca-file", caFile, "--put", "--json", "--verify-url", caller.URL + "/hash/"}
		// The hash host drops line endings and steers no callback, and 4.2 has no Rounds.
		if out := output(t, command("caller", args...)); strings.Count(out, `"pass"`) != 12 || strings.Count(out, `"skipped"`) != 8 {
			t.Error(out)
		}
		args[1] += "/healthz"
		fails(t, command("caller", args...), "checks failed")
	})
}

func TestCallKeepsToTheLimitsOfConsent(t *testing.T) {
	t.Parallel()
	var limits atomic.Value
	var calls atomic.Int64
	api := NewSite(t, "api.localhost", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/.well-known/hashback-test.json" {
			_, _ = fmt.Fprintf(w, `{"GetPermissionGrantedTo":"caller.localhost",%s}`, limits.Load())
			return
		}
		// Each call then makes more GETs than the one that was checked for at its start.
		(&hashback.Error{Code: hashback.CodeBadRounds, AcceptRounds: 1 + int(calls.Add(1))}).Write(w)
	}))
	_, caller := testAPI(t, "", api.Port)
	for _, tc := range []struct {
		limits, query, path, want string
		status, calls             int
	}{
		{`"Url":["/test/"]`, "?check=1", "/admin", "lists no beginning", 403, 0},
		{`"Url":["/test/"]`, "", "/test/../admin", "two dots", 403, 0},
		{`"CallerIP":["192.0.2.0/24"]`, "", "/", "your address, 127.0.0.1", 403, 0},
		{`"Expires":"2020"`, "", "/", "Expires", 403, 0},
		{`"GetsPerHour":6`, "?check=1", "/", "this needs 30", 403, 0},
		{`"GetsPerHour":6,"Url":["/test/"],"CallerIP":["127.0.0.1"]`, "", "/test/x", "Refused", 200, 4},
		{`"GetsPerHour":6`, "", "/", "this needs 3", 429, 0},
		{`"GetsPerHour":6`, "?draft=4.0", "/", "6 of the 6 requests", 200, 2},
		{`"GetsPerHour":6`, "?draft=4.0", "/", "rate_limited", 429, 0},
	} {
		limits.Store(tc.limits)
		before := calls.Load()
		if local.do("POST", caller.at("/call"+tc.query), api.URL+tc.path).want(t, tc.status, tc.want); calls.Load()-before != int64(tc.calls) {
			t.Errorf("%+v: %d calls", tc, calls.Load()-before)
		}
	}
}

func TestThePublicRoutesExplainThemselves(t *testing.T) {
	t.Parallel()
	issuer, caller := testAPI(t, "")
	local.get(caller.at("/hash/")).want(t, 200, "curl -X PUT -d HASH "+caller.URL+"/hash/UUID")
	local.get(caller.at("/call")).want(t, 200, `"GetPermissionGrantedTo": "caller.localhost"`, "folder=hash")
	local.do("POST", caller.at("/call?folder=hash"), issuer.at("/hello")).want(t, 200, "Hello "+caller.URL+"/hash/!", "Callbacks seen: 1")
	local.do("POST", caller.at("/call?folder=.."), issuer.at("/hello")).want(t, 400, "folder must be")
}

func TestCheckCanFailOnMustAlone(t *testing.T) {
	t.Parallel()
	for broken, mustOnly := range map[string]string{"WWW-Authenticate": "", "wrong_host": "2 of the MUST checks failed"} {
		t.Run(broken, func(t *testing.T) {
			t.Parallel()
			issuer, caller := testAPI(t, `drafts = ["4.2"]`)
			flawed := NewSite(t, "issuer.localhost", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				got := local.get(issuer.tokenURL(), "Authorization", r.Header.Get("Authorization"))
				maps.Copy(w.Header(), got.header)
				if w.Header().Del(broken); got.code() != broken {
					w.WriteHeader(got.status)
				}
				_, _ = io.WriteString(w, got.body)
			}))
			args := []string{"check", flawed.URL, "--ca-file", caFile, "--put", "--verify-url", caller.URL + "/hash/"}
			fails(t, command("hashback", args...), "of 20 checks failed")
			if cmd := command("hashback", append(args, "--must-only")...); mustOnly != "" {
				fails(t, cmd, mustOnly)
			} else if out := output(t, cmd); !strings.Contains(out, "fail     MAY    challenge") {
				t.Error(out)
			}
		})
	}
}
