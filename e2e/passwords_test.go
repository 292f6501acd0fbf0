package e2e

import (
	"crypto/sha256"
	"database/sql"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	_ "modernc.org/sqlite"

	"github.com/hashback/hashback/internal/scheme"
	"github.com/hashback/hashback/internal/scheme/digest"
	"github.com/hashback/hashback/internal/scheme/pwh"
	. "github.com/hashback/hashback/internal/testenv"
)

var argon, scrypt = pwh.ClientSchemes[0], pwh.ClientSchemes[1]

// fake stands for a client's hash, which the server cannot tell from any 32 bytes.
func fake(seed string) string {
	sum := sha256.Sum256([]byte(seed))
	return base64.StdEncoding.EncodeToString(sum[:])
}

// post takes the body's members as a name, then its value.
func (c client) post(url string, members ...string) reply {
	body := map[string]string{}
	for i := 0; i < len(members); i += 2 {
		body[members[i]] = members[i+1]
	}
	return c.do("POST", url, string(Must(json.Marshal(body))))
}

func (s *server) login(password string, args ...string) *exec.Cmd {
	return withInput(command("caller", append([]string{"login", s.URL, "--ca-file", caFile}, args...)...), password)
}

func fails(t *testing.T, cmd *exec.Cmd, text string) {
	t.Helper()
	if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), text) {
		t.Errorf("%v: got %v, %s; want a failure with %q", cmd.Args[1:], err, out, text)
	}
}

func TestCallerLogsInByEachScheme(t *testing.T) {
	t.Parallel()
	issuer := newServer(t, "issuer").configure(allSchemes).start()
	for _, s := range scheme.All {
		name := "Zoë-" + s
		issuer.addUser(s, name, "pw")
		token := output(t, issuer.login("pw", name, "--scheme", s))
		if c := part(token, 1); c["sub"] != s+":"+name || c["aud"] != issuer.URL || fmt.Sprint(c["amr"]) != "["+s+"]" {
			t.Error(c)
		}
		output(t, issuer.users("", "remove", name))
		if !scheme.Strong(s) {
			fails(t, issuer.login("pw", name, "--scheme", s), "password is wrong")
		}
	}
	if c := part(output(t, issuer.login("pw", "Zoe\u0308", "--scheme", "pwh", "--register")), 1); c["sub"] != "pwh:Zoë" || c["aud"] != "hashback-test" {
		t.Error(c)
	}
	fails(t, issuer.users("pw", "add", "Zoë", "--scheme", "digest"), "choose another password")

	// A new name must not lock the accounts out unnoticed, and they can still leave a dropped scheme.
	old := issuer.URL + pwh.Path
	issuer.Stop(os.Kill)
	issuer.URL = fmt.Sprintf("https://api.localhost:%d", issuer.port)
	fails(t, command("issuer", "serve", "--config", issuer.configure(allSchemes).config), fmt.Sprintf("service = %q", old))
	issuer.configure("%sservice = %q\nsupported = [%q]", allSchemes, old, scrypt).start()
	fails(t, issuer.login("pw", "Zoë", "--scheme", "pwh"), "--service")
	issuer.greets(output(t, issuer.login("pw", "Zoë", "--scheme", "pwh", "--service", old)), "pwh:Zoë")
	issuer.AwaitLog(t, "password changed")
}

const nodeModules = "../issuer/internal/web/node_modules/"

func needModule(t *testing.T, name string) {
	if _, err := os.Stat(nodeModules + name); err != nil {
		Missing(t, name+" (npm ci)")
	}
}

func TestReliefWithLibsodium(t *testing.T) {
	t.Parallel()
	needModule(t, "libsodium-wrappers-sumo")
	issuer := newServer(t, "issuer").configure(allSchemes).start()
	issuer.addUser("relief", "Zoë", "pässwörd")
	dir := t.TempDir()
	Check(t, os.Symlink(Must(filepath.Abs(nodeModules)), dir+"/node_modules"))
	issuer.greetsReply(output(t, exec.Command(Tool(t, "node"), write(dir, "sodium.mjs", read("clients/sodium.mjs")), issuer.byLocalhost(""), "Zoë", "pässwörd"), "NODE_EXTRA_CA_CERTS="+caFile), "relief:Zoë")
}

func TestStolenValuesAndBadInputDoNotLogIn(t *testing.T) {
	t.Parallel()
	issuer := newServer(t, "issuer").configure(allSchemes).start()
	db := Must(sql.Open("sqlite", issuer.dir+"/data/issuer.db?_pragma=busy_timeout(5000)"))
	defer func() { _ = db.Close() }()
	for _, s := range []string{"relief", "pwh"} {
		send := func(route, name, hash string) reply {
			return local.post(issuer.at("/api/"+s+"/"+route), "username", name, "scheme", argon, "hash", hash)
		}
		send("register", "bob", fake("a")).want(t, 201)
		send("register", "bob", fake("b")).want(t, 409, "taken")
		var stored string
		Check(t, db.QueryRow(`SELECT secret FROM accounts WHERE scheme = $1`, s).Scan(&stored))
		stolen := regexp.MustCompile(`[A-Za-z0-9+/]{43}`).FindAllString(stored, -1)
		for _, value := range stolen {
			send("login", "bob", value).want(t, 401)
		}
		if len(stolen) == 0 {
			t.Fatalf("no hash in %s", stored)
		}
		for _, route := range []string{"login", "register"} {
			for _, name := range []string{"", "a\x00b", "a\nb", " eve", "\u202eeve", strings.Repeat("e", 129)} {
				send(route, name, fake("a")).want(t, 400, "username")
			}
			for _, hash := range []string{"", stored, fake("a")[:40], "password"} {
				send(route, "eve", hash).want(t, 400, "32 bytes")
			}
			send(route, strings.Repeat("e", 5000), "").want(t, 413)
			local.do("POST", issuer.at("/api/"+s+"/"+route), `{"username":`).want(t, 400, "JSON")
			local.post(issuer.at("/api/pwh/"+route), "username", "eve", "scheme", "pbkdf2-sha256:i=1", "hash", fake("a")).want(t, 400, argon)
		}
		send("login", "bob", strings.NewReplacer("+", "-", "/", "_", "=", "").Replace(fake("a"))).token(t)
	}
	if list := issuer.run("users", "list"); strings.Count(list, "\n") != 2 {
		t.Error(list)
	}
	issuer.Stop(os.Kill)
	issuer.configure("[relief]\nenabled = true").start()
	local.post(issuer.at("/api/relief/register"), "username", "eve", "hash", fake("a")).want(t, 403)
	for _, path := range []string{digest.Path, "/api/auth", "/api/pwh/params"} {
		local.get(issuer.at(path)).want(t, 404)
	}
}

func TestPwhMigratesOnceUnderConcurrentLogins(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sharedState(t)+allSchemes)
	local.post(a.at("/api/pwh/register"), "username", "bob", "scheme", scrypt, "hash", fake("old")).want(t, 201)
	login := func(node *server, more ...string) reply {
		return local.post(node.at("/api/pwh/login"), append([]string{"username", "bob", "scheme", argon, "hash", fake("new")}, more...)...)
	}
	login(a).want(t, 409, `"result":"WRONG_SCHEME"`, fmt.Sprintf(`"client_scheme":%q`, scrypt))
	login(a, "old_scheme", scrypt, "old_hash", fake("wrong")).want(t, 401, "WRONG_PASSWORD")
	for _, r := range AtOnce(30, func(i int) reply { return login([]*server{a, b}[i%2], "old_scheme", scrypt, "old_hash", fake("old")) }) {
		r.want(t, 200, `"result":"OK"`, "BearerToken")
	}
	login(b).token(t)
	login(b, "hash", fake("other"), "old_scheme", scrypt, "old_hash", fake("old")).want(t, 401)
	a.Stop(os.Interrupt)
	b.Stop(os.Interrupt)
	if n := strings.Count(a.Log()+b.Log(), "password changed"); n != 1 {
		t.Errorf("%d migrations", n)
	}
}

func TestUnknownNamesLookLikeKnownOnes(t *testing.T) {
	t.Parallel()
	needLinux(t)
	issuer := newServer(t, "issuer").configure(allSchemes).edit("[digest]", "account_failures = 3\n[digest]").start()
	issuer.addUser("digest", "known-digest", "pw")
	local.post(issuer.at("/api/relief/register"), "username", "known-relief", "hash", fake("a")).want(t, 201)
	local.post(issuer.at("/api/relief/register"), "username", "known-digest", "hash", fake("a")).want(t, 409)
	local.post(issuer.at("/api/pwh/register"), "username", "known-pwh", "scheme", scrypt, "hash", fake("a")).want(t, 201)
	probe := func(name string) string {
		return local.post(issuer.at("/api/pwh/login"), "username", name, "scheme", argon, "hash", fake("a")).want(t, 409).body
	}
	for i := range 20 {
		if got := probe(fmt.Sprint("nobody", i)); got != probe("known-pwh") {
			t.Fatal(got)
		}
	}

	random := regexp.MustCompile(`urn:hashback:\w+|nonce="[^"]+"|(Date|Retry-After):\[[^]]+]`)
	guesser, challenge := from("127.0.5.1"), local.get(issuer.at(digest.Path))
	for s, guess := range map[string]func(c client, name, password string, i int) reply{
		"digest": func(c client, name, password string, i int) reply {
			return c.auth(issuer.at(digest.Path), answer(challenge, name, strings.Replace(password, "a", "pw", 1), 2*i+1))
		},
		"relief": func(c client, name, password string, _ int) reply {
			return c.post(issuer.at("/api/relief/login"), "username", name, "hash", fake(password))
		},
		"pwh": func(c client, name, password string, _ int) reply {
			return c.post(issuer.at("/api/pwh/login"), "username", name, "scheme", scrypt, "hash", fake(password))
		},
	} {
		guess(local, "known-"+s, "a", 100).token(t)
		for i, status := range []int{401, 401, 401, 429} {
			known, unknown := guess(guesser, "known-"+s, "x", i).want(t, status), guess(guesser, "nobody-"+s, "x", i)
			if a, b := random.ReplaceAllString(fmt.Sprint(known), ""), random.ReplaceAllString(fmt.Sprint(unknown), ""); a != b {
				t.Errorf("%s:\n%s\n%s", s, a, b)
			}
		}
		guess(guesser, "known-"+s, "a", 101).want(t, 429) // A spent budget hides a right guess too,
		guess(local, "known-"+s, "a", 102).token(t)       // but does not lock the owner out.
	}
}
