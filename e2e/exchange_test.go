package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
	"github.com/hashback/hashback/pkg/hashback"
)

func TestEachDraftThroughTheCallerServer(t *testing.T) {
	t.Parallel()
	for _, draft := range hashback.Drafts() {
		// The issuer speaks one draft alone, so the caller must find it.
		issuer, caller, port := newServer(t, "issuer"), newServer(t, "caller"), FreePorts(1)
		issuer.configure("[hashback]\ndrafts = [%q]\nmin_rounds = 5\n%s", draft, partnerTable("carol", caller.URL)).start()
		caller.configure("[broker]\nlisten = %q\n[[issuers]]\nname = \"it\"\ntoken_url = %q", Loopback(port), issuer.tokenURL()).start()
		url := "http://" + Loopback(port) + "/token/"
		replies := AtOnce(20, func(int) reply { return local.get(url+"it", "HashBack-Broker", "1") })
		for _, r := range replies {
			if r.token(t).BearerToken != replies[0].token(t).BearerToken {
				t.Fatal("the broker made more than one exchange")
			}
		}
		issuer.greets(replies[0].token(t).BearerToken, "carol")
		Eventually(t, "a fresh token", func() bool {
			return local.get(url+"it", "HashBack-Broker", "1", "Cache-Control", "no-cache").token(t).ID != replies[0].token(t).ID
		})
		local.get(url+"it").want(t, 403, "HashBack-Broker")
		local.get(url+"it", "HashBack-Broker", "1", "Host", "rebound.example").want(t, 403)
		local.get(url+"other", "HashBack-Broker", "1").want(t, 404)
		local.get(caller.at("/token/it"), "HashBack-Broker", "1").want(t, 404)
	}
}

func TestTheReplyIsWhatEncodingJSONWouldWrite(t *testing.T) {
	t.Parallel()
	carol := newPartner(t, "carol")
	issuer := newServer(t, "issuer").configure("%s", carol.table()).start()
	got := local.auth(issuer.tokenURL(), carol.header())
	if token := got.token(t); got.body != string(Must(json.Marshal(token)))+"\n" || token.DeleteURL != issuer.URL+"/api/tokens/"+token.ID || token.NotBefore == 0 {
		t.Error(got.body)
	}
}

func TestBrokerOnAUnixSocketSurvivesACrash(t *testing.T) {
	t.Parallel()
	issuer, caller := newServer(t, "issuer"), newServer(t, "caller")
	socket := filepath.Join(shared, "broker.sock")
	issuer.configure("%s", partnerTable("carol", caller.URL)).start()
	caller.configure("[broker]\nlisten = \"unix:%s\"\n[[issuers]]\nname = \"it\"\ntoken_url = %q", socket, issuer.tokenURL()).start()
	caller.Stop(os.Kill)
	caller.start()
	unix := client{&http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", socket) }}}
	issuer.greets(unix.get("http://anything/token/it", "HashBack-Broker", "1").token(t).BearerToken, "carol")
}

func TestNginxWebroot(t *testing.T) {
	t.Parallel()
	port, root := FreePorts(1), t.TempDir()
	dir, site := filepath.Join(root, "hashback"), fmt.Sprintf("https://carol.localhost:%d", port)
	Check(t, os.Mkdir(dir, 0o755))
	startNginx(t, port, fmt.Sprintf("server { listen 127.0.0.1:%d ssl; ssl_certificate %s; ssl_certificate_key %s; root %s; dav_methods PUT DELETE; }",
		port, certFile, keyFile, root))
	issuer := newServer(t, "issuer").configure("[hashback]\nstrict = true\n%s", partnerTable("carol", site)).start()
	token := func(args ...string) string {
		return output(t, command("caller", append([]string{"token", issuer.tokenURL(), "--ca-file", caFile, "--verify-url", site + "/hashback/"}, args...)...))
	}
	for _, draft := range hashback.Drafts() {
		issuer.greets(token("--webroot", dir, "--draft", string(draft)), "carol")
	}
	issuer.greets(decode[hashback.Token](token("--put", "--json")).BearerToken, "carol")
	issuer.greets(token("--hook", `cd '`+dir+`'; case $HASHBACK_ACTION in publish) echo $HASHBACK_HASH >$HASHBACK_NAME;; *) rm $HASHBACK_NAME;; esac`), "carol")
	if left := Must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestTokenWithItsOwnListener(t *testing.T) {
	t.Parallel()
	port := FreePorts(1)
	site := fmt.Sprintf("https://carol.localhost:%d", port)
	issuer := newServer(t, "issuer").configure("%s", partnerTable("carol", site)).start()
	issuer.greets(output(t, command("caller", "token", issuer.URL, "--ca-file", caFile, "--resolve", "issuer.localhost=127.0.0.1",
		"--verify-url", site+"/hashback/", "--listen", Loopback(port), "--cert-file", certFile, "--key-file", keyFile)), "carol")
}

func TestCtrlCRemovesTheHash(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	slow := NewSite(t, "issuer.localhost", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
	p := Start(t, command("caller", "token", slow.URL, "--ca-file", caFile, "--verify-url", "https://carol.localhost/hb/", "--webroot", dir))
	p.Await(t, "the request", func() bool { return slow.Hits.Load() == 1 })
	if mode := Must(os.Stat(Must(filepath.Glob(dir + "/[^.]*"))[0])).Mode(); mode != 0o644 {
		t.Errorf("the hash file's mode is %v", mode)
	}
	if code := p.Stop(os.Interrupt); code != 1 || len(Must(os.ReadDir(dir))) != 0 {
		t.Errorf("exit status %d, and left %v", code, Must(os.ReadDir(dir)))
	}
}

func TestOneOfFiftyCopiesWins(t *testing.T) {
	t.Parallel()
	// The site holds every callback until all are in, so that all fifty race to spend.
	carol, all := &partner{name: "carol", hashes: &hashback.MemoryPublisher{}}, make(chan struct{})
	carol.Site = NewSite(t, "carol.localhost", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-all:
		case <-r.Context().Done():
		}
		carol.hashes.ServeHTTP(w, r)
	}))
	issuer := newServer(t, "issuer")
	issuer.fetch = `timeout = "30s"`
	issuer.configure("%s", carol.table()).start()
	header, done := carol.header(), make(chan []reply)
	go func() { done <- AtOnce(50, func(int) reply { return local.auth(issuer.tokenURL(), header) }) }()
	Eventually(t, "fifty callbacks", func() bool { return carol.Hits.Load() == 50 })
	close(all)
	codes := map[string]int{}
	for _, r := range <-done {
		codes[fmt.Sprint(r.status, r.code())]++
	}
	if codes["200"] != 1 || codes["400replayed"] != 49 {
		t.Errorf("outcomes: %v", codes)
	}
}

func TestRoutesAndLog(t *testing.T) {
	t.Parallel()
	carol, eve, issuer := newPartner(t, "carol"), newPartner(t, "eve"), newServer(t, "issuer")
	issuer.fetch = fmt.Sprintf("allow_ports = [%d]", eve.Port)
	issuer.configure("[hashback]\nopen = true\n%s", carol.table()).start()

	if r := local.get(issuer.tokenURL()).want(t, 401); !strings.HasPrefix(r.header.Get("WWW-Authenticate"), `HashBack realm="issuer.localhost", version="BILLPG_DRAFT_4.2,`) {
		t.Error(r.header)
	}
	header := carol.header()
	r := local.do("POST", issuer.at("/api/bearer-token"), "", "Authorization", header)
	token := r.token(t)
	if c := part(token.BearerToken, 1); c["iss"] != issuer.URL || c["aud"] != issuer.URL || c["sub"] != "carol" || c["jti"] != token.ID ||
		token.ExpiresAt-token.IssuedAt != 3600 || r.header.Get("Cache-Control") != "no-store" {
		t.Error(c, r.header)
	}
	if c := part(local.auth(issuer.tokenURL(), eve.header()).token(t).BearerToken, 1); c["sub"] != eve.URL+"/hashback/" || c["aud"] != "hashback-test" {
		t.Error(c)
	}
	cookie, _, _ := strings.Cut(local.auth(issuer.at("/hello/"), carol.header()).want(t, 200, "Hello carol!").header.Get("Set-Cookie"), ";")
	local.get(issuer.at("/hello"), "Cookie", cookie).want(t, 200, "Hello carol!")
	name, value, _ := strings.Cut(cookie, "=")
	local.auth(issuer.at("/hello"), "Bearer "+value).want(t, 401)
	local.get(issuer.at("/hello"), "Cookie", name+"="+token.BearerToken).want(t, 401)
	local.get(issuer.at("/healthz")).want(t, 200)
	local.get(issuer.at("/readyz")).want(t, 200)
	local.do("PUT", issuer.tokenURL(), "").want(t, 405, "method_not_allowed")
	local.get(issuer.at("/"+token.BearerToken+"?x="+token.BearerToken)).want(t, 404, "not_found")
	refusal := decode[hashback.Error](local.auth(issuer.tokenURL(), header).want(t, 400, "replayed").body)

	log := issuer.AwaitLog(t, refusal.Instance).Log()
	if n := strings.Count(log, `"msg":"request"`); n != 12 {
		t.Errorf("%d log lines for 12 requests", n)
	}
	if strings.Contains(log, "eyJ") {
		t.Error("the log holds a header or token")
	}
}

func TestShutdownFinishesRequestsAndKeepsTheKeyPrivate(t *testing.T) {
	t.Parallel()
	carol, release := &partner{name: "carol", hashes: &hashback.MemoryPublisher{}}, make(chan struct{})
	carol.Site = NewSite(t, "carol.localhost", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		<-release
		carol.hashes.ServeHTTP(w, r)
	}))
	issuer := newServer(t, "issuer").configure("%s", carol.table()).start()
	for _, file := range append(Must(filepath.Glob(issuer.dir+"/data/*")), issuer.dir+"/data", issuer.dir+"/data/issuer.db") {
		if mode := Must(os.Stat(file)).Mode(); mode.Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", file, mode)
		}
	}
	done, exit := make(chan reply), make(chan int)
	go func() { done <- local.auth(issuer.tokenURL(), carol.header()) }()
	Eventually(t, "the callback", func() bool { return carol.Hits.Load() == 1 })
	go func() { exit <- issuer.Stop(syscall.SIGTERM) }()
	issuer.AwaitLog(t, "stopping")
	close(release)
	token := (<-done).token(t)
	if code := <-exit; code != 0 {
		t.Errorf("exit status %d", code)
	}
	issuer.start().greets(token.BearerToken, "carol")
}

// devEnv keeps --dev away from the user's cache and from the usual ports.
func devEnv(t *testing.T, port int) []string {
	home := t.TempDir()
	env := []string{"HOME=" + home, "XDG_CACHE_HOME=" + home, fmt.Sprint("HASHBACK_DEV_PORT=", port)}
	for _, name := range []string{"GOCACHE", "GOMODCACHE", "GOPATH", "GOENV"} {
		env = append(env, name+"="+output(t, exec.Command("go", "env", name)))
	}
	return append(env, "GOTELEMETRY=off")
}

func TestInstalledBinariesWithDev(t *testing.T) {
	t.Parallel()
	bin, port := t.TempDir(), FreePorts(4)
	output(t, exec.Command("go", "install", "-trimpath", "../issuer", "../caller"), "GOBIN="+bin, "CGO_ENABLED=0")
	env := devEnv(t, port)
	installed := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(bin, name), args...)
		cmd.Dir, cmd.Env = bin, env
		return cmd
	}
	for _, p := range []*Process{Start(t, installed("issuer", "serve", "--dev")), Start(t, installed("caller", "serve", "--dev"))} {
		p.AwaitLog(t, `"msg":"listening","address":"127.0.0.1:`)
	}
	brokered := local.get("http://"+Loopback(port+3)+"/token/dev", "HashBack-Broker", "1").token(t).BearerToken
	for _, token := range []string{brokered, output(t, installed("caller", "token", "--dev"))} {
		if c := part(token, 1); c["sub"] != "dev-caller" || int64(c["exp"].(float64)) < time.Now().Unix() {
			t.Error(c)
		}
	}
}

func TestDemoScript(t *testing.T) {
	t.Parallel()
	Tool(t, "bash")
	port := FreePorts(4)
	if out := output(t, exec.Command("../scripts/demo.sh"), devEnv(t, port)...); !strings.Contains(out, "Hello dev-caller!") {
		t.Error(out)
	}
	if r := local.get("http://" + Loopback(port)); r.status != 0 {
		t.Error("the demo left its issuer running")
	}
}
