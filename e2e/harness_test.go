package e2e

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashback/hashback/certs"
	. "github.com/hashback/hashback/internal/testenv"
	"github.com/hashback/hashback/pkg/hashback"
)

var (
	// shared holds the binaries, the CA, and a certificate for every test name.
	shared                    string
	caFile, certFile, keyFile string
)

func TestMain(m *testing.M) {
	shared = Must(os.MkdirTemp("", "hashback-e2e-"))
	var flags []string
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		flags = append(flags, "-race")
		_ = os.Setenv("GORACE", "atexit_sleep_ms=0 halt_on_error=1")
	} else {
		// Most of these tests wait for another process. -parallel still overrides this.
		_ = flag.Set("test.parallel", strconv.Itoa(runtime.GOMAXPROCS(0)+1))
	}
	source := Root()
	// TEST_COMMIT runs today's tests on older servers, to show that a new test fails there.
	if commit := os.Getenv("TEST_COMMIT"); commit != "" {
		source = Must(checkOut(commit, filepath.Join(shared, "source")))
	}
	if err := build(source, shared, flags...); err != nil {
		panic(err)
	}
	chain, key, _ := certs.EncodePEM(Must(CA.Issue("localhost", "issuer.localhost", "caller.localhost", "carol.localhost", "api.localhost")))
	caFile, certFile, keyFile = write(shared, "ca.pem", string(CA.PEM())), write(shared, "cert.pem", string(chain)), write(shared, "key.pem", string(key))
	code := m.Run()
	_ = os.RemoveAll(shared)
	os.Exit(code)
}

// checkOut copies a commit's files to a new folder, and returns that folder.
func checkOut(commit, dir string) (string, error) {
	if err := runIn(Root(), "git", "archive", "--prefix", filepath.Base(dir)+"/", "--output", dir+".tar", commit); err != nil {
		return "", err
	}
	return dir, runIn(filepath.Dir(dir), "tar", "-xf", dir+".tar")
}

// build compiles the programs from source into dir.
func build(source, dir string, flags ...string) error {
	return runIn(source, "go", slices.Concat([]string{"build", "-o", dir + "/"}, flags, []string{"./issuer", "./caller/..."})...)
}

func runIn(dir, name string, args ...string) error {
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w\n%s", cmd.Args, err, out)
	}
	return nil
}

// noteBuildInputs reads what the binaries were built from. The cache of `go test` sees
// nothing that TestMain reads, and would otherwise repeat a pass of other binaries.
var noteBuildInputs = sync.OnceFunc(func() {
	_ = os.Getenv("TEST_COMMIT")
	for _, dir := range []string{"issuer", "caller", "internal", "scripts"} {
		_ = filepath.WalkDir(filepath.Join(Root(), dir), func(string, os.DirEntry, error) error { return nil })
	}
})

func write(dir, name, text string) string {
	file := filepath.Join(dir, name)
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		panic(err)
	}
	return file
}

func command(name string, args ...string) *exec.Cmd {
	noteBuildInputs()
	return exec.Command(filepath.Join(shared, name), args...)
}

// output runs a command that must succeed.
func output(t *testing.T, cmd *exec.Cmd, env ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr, cmd.Env = &stderr, append(cmd.Environ(), env...)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd.Args, err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// A server is an issuer or a caller.
type server struct {
	*Process
	t                      *testing.T
	kind, dir, config, URL string
	port                   int
	// top and fetch are extra lines for those parts of the configuration.
	top, fetch string
	// release is the folder, within shared, of a release's binaries. Empty means today's.
	release string
}

func newServer(t *testing.T, kind string) *server {
	s := &server{t: t, kind: kind, dir: t.TempDir(), port: FreePorts(2)}
	s.URL = fmt.Sprintf("https://%s.localhost:%d", kind, s.port)
	return s
}

// configure writes the configuration. The given tables follow the usual ones.
func (s *server) configure(format string, args ...any) *server {
	s.config = write(s.dir, "config.toml", fmt.Sprintf(`public_url = %q
listen = %q
admin_listen = %q
%s
[tls]
cert_file = %q
key_file = %q
[fetch]
ca_file = %q
allow_networks = ["127.0.0.1/32"]
resolve = {"*.localhost" = "127.0.0.1"}
%s
`, s.URL, Loopback(s.port), Loopback(s.port+1), s.top, certFile, keyFile, caFile, s.fetch)+fmt.Sprintf(format, args...))
	return s
}

func (s *server) launch() *server {
	cmd := command(filepath.Join(s.release, s.kind), "serve", "--config", s.config)
	s.Process = Start(s.t, cmd)
	p := s.Process
	s.t.Cleanup(func() {
		if strings.Contains(p.Log(), "DATA RACE") || strings.Contains(p.Log(), "panic") {
			s.t.Errorf("the %s raced or panicked", s.kind)
		}
	})
	return s
}

func (s *server) start() *server {
	s.t.Helper()
	s.launch().AwaitLog(s.t, `"msg":"listening"`)
	return s
}

// at returns a URL on this very process, which may not be the public one.
func (s *server) at(path string) string {
	return fmt.Sprintf("https://%s.localhost:%d%s", s.kind, s.port, path)
}

func (s *server) tokenURL() string { return s.at("/api/bearer_token") }

// A partner is a website in the test's process.
type partner struct {
	*Site
	name   string
	hashes *hashback.MemoryPublisher
}

func newPartner(t *testing.T, name string) *partner {
	p := &partner{name: name, hashes: &hashback.MemoryPublisher{}}
	p.Site = NewSite(t, name+".localhost", p.hashes)
	return p
}

func partnerTable(name, siteURL string) string {
	return fmt.Sprintf("\n[[partners]]\nname = %q\nurls = [\"%s/hashback/\"]\n", name, siteURL)
}

func (p *partner) table() string { return partnerTable(p.name, p.URL) }

// claim returns a header whose hash is not published, and what to publish.
func claim(siteURL string, now time.Time) (string, hashback.Publication) {
	p := Must(hashback.ParseRange(siteURL + "/hashback/")).NewPublication()
	header, hash, _ := hashback.NewClaim(hashback.DraftBase, "issuer.localhost", p.URL, now).Encode()
	p.Hash = hash
	return header, p
}

func forged(siteURL string) string {
	header, _ := claim(siteURL, time.Now())
	return header
}

func (p *partner) headerAt(now time.Time) string {
	header, publication := claim(p.URL, now)
	_ = p.hashes.Publish(context.Background(), publication)
	return header
}

func (p *partner) header() string { return p.headerAt(time.Now()) }

// A client sends requests from one loopback address.
type client struct{ *http.Transport }

var local = from("127.0.0.1")

func from(address string) client { return client{Transport(address)} }

type reply struct {
	status int // 0 if no reply came
	header http.Header
	body   string
}

// do takes headers as a name, then its value.
func (c client) do(method, url, body string, headers ...string) reply {
	ctx, cancel := context.WithTimeout(context.Background(), 90*time.Second)
	defer cancel()
	req := Must(http.NewRequestWithContext(ctx, method, url, strings.NewReader(body)))
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	if host := req.Header.Get("Host"); host != "" {
		req.Host = host
	}
	resp, err := c.RoundTrip(req)
	if err != nil {
		return reply{body: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	b, _ := io.ReadAll(resp.Body)
	return reply{resp.StatusCode, resp.Header, string(b)}
}

func (c client) get(url string, headers ...string) reply {
	return c.do(http.MethodGet, url, "", headers...)
}

func (c client) auth(url, authorization string) reply {
	return c.get(url, "Authorization", authorization)
}

// want checks the status, and that the body holds each text.
func (r reply) want(t *testing.T, status int, texts ...string) reply {
	t.Helper()
	if r.status != status || slices.ContainsFunc(texts, func(s string) bool { return !strings.Contains(r.body, s) }) {
		t.Fatalf("got %d %.600s; want %d with %q", r.status, r.body, status, texts)
	}
	return r
}

func decode[T any](text string) (v T) {
	_ = json.Unmarshal([]byte(text), &v)
	return v
}

func (r reply) code() string { return decode[hashback.Error](r.body).Code }

func (r reply) token(t *testing.T) hashback.Token {
	t.Helper()
	return decode[hashback.Token](r.want(t, 200, "BearerToken").body)
}

// part decodes a JWT's header (0) or claims (1).
func part(token string, i int) map[string]any {
	return decode[map[string]any](string(Must(base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[i]))))
}

// greets checks that the issuer takes a token as subject's.
func (s *server) greets(token, subject string) {
	s.t.Helper()
	local.auth(s.at("/hello"), "Bearer "+token).want(s.t, 200, "Hello "+subject+"!")
}

// startNginx runs a real nginx with the given server blocks.
func startNginx(t *testing.T, port int, servers string) {
	startNginxAs(t, "master_process off;", port, servers)
}

func startNginxAs(t *testing.T, processes string, port int, servers string) {
	nginx, dir := Tool(t, "nginx"), t.TempDir()
	conf := processes + " daemon off; pid nginx.pid; events {}\nhttp { access_log off; types { text/plain txt; } default_type application/octet-stream;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		conf += kind + "_temp_path " + kind + ";\n"
	}
	Start(t, exec.Command(nginx, "-e", "stderr", "-p", dir, "-c", write(dir, "nginx.conf", conf+servers+"\n}"))).AwaitPort(t, port)
}
