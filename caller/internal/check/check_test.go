package check

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashback/hashback/caller/internal/hashes"
	"github.com/hashback/hashback/internal/expiring"
	"github.com/hashback/hashback/internal/serve"
	. "github.com/hashback/hashback/internal/testenv"
	"github.com/hashback/hashback/pkg/hashback"
)

// A testIssuer speaks the base draft, shares no check with our Verifier, sends
// no error codes, and keeps every rule but the one that is broken.
type testIssuer struct {
	broken  string
	refusal int
	spent   sync.Map
	urls    []string
}

func (i *testIssuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	raw, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(r.Header.Get("Authorization"), "HashBack "))
	if len(raw) == 0 {
		if i.broken != "challenge" {
			w.Header().Set("WWW-Authenticate", "HashBack")
		}
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	var c struct {
		hashback.Claim
		Version   hashback.Draft
		VerifyURL string
	}
	_ = json.Unmarshal(raw, &c)
	if c.Draft, c.URL = c.Version, c.VerifyURL; c.URL != "" {
		i.urls = append(i.urls, c.URL)
	}
	_, replayed := i.spent.LoadOrStore(c.Unus, true)
	now := time.Now().Unix()
	good := c.Draft == hashback.DraftBase && i.broken != "good_claim"
	if i.broken == "ban" && len(i.urls) > 7 {
		good = false
	}
	for rule, bad := range map[string]bool{
		"other_host": c.Host != "issuer.localhost" && c.Host != "localhost", "localhost": c.Host == "localhost",
		"old_now": c.Now < now-60, "future_now": c.Now > now+60, "bad_unus": len(c.Unus) != 44, "replayed_unus": replayed,
		"zero_rounds": c.Rounds < 1, "huge_rounds": c.Rounds > 99, "http_url": !strings.HasPrefix(c.URL, "https:"),
	} {
		good = good && (!bad || rule == i.broken)
	}
	if !good || !i.callBack(r.Context(), c.Claim) {
		http.Error(w, "no\x1b[2J\n"+strings.Repeat("!", 5000), i.refusal)
	}
}

func (i *testIssuer) callBack(ctx context.Context, c hashback.Claim) bool {
	client := &http.Client{Transport: Transport("127.0.0.1")}
	defer client.CloseIdleConnections()
	if i.broken != "stall" {
		client.Timeout = 2 * time.Second
	}
	if i.broken != "redirect" {
		client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	}
	resp, err := client.Do(Must(http.NewRequestWithContext(ctx, http.MethodGet, c.URL, nil)))
	if err != nil {
		return false
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode != http.StatusOK {
		return resp.StatusCode == http.StatusNotFound && i.broken == "missing_hash"
	}
	body := string(Must(io.ReadAll(resp.Body)))
	_, hash, _ := c.Encode()
	if map[string]string{"\n": "line_ending_lf", "\r\n": "line_ending_crlf", "\r": "line_ending_cr"}[body[44:]] == i.broken {
		return false
	}
	return body[:44] == hash || i.broken == "wrong_hash"
}

func grade(t *testing.T, issuer *testIssuer) *Report {
	site, l := hashes.New(expiring.Memory(time.Now)), Must(net.Listen("tcp", "127.0.0.1:0"))
	server := serve.NewServer(site, &tls.Config{Certificates: []tls.Certificate{Must(CA.Issue("caller.localhost"))}}, 0)
	go func() { _ = serve.Serve(server, serve.WithPlain(l, site.ServePlain)) }()
	defer func() { _ = server.Close() }()
	own := strings.Replace(l.Addr().String(), "127.0.0.1", "://caller.localhost", 1) + "/hb/"
	target := NewSite(t, "issuer.localhost", issuer)
	report := Must(Run(t.Context(), Config{Plain: true, Patience: 4 * time.Second,
		ClientConfig: hashback.ClientConfig{TokenURL: target.URL, Range: "https" + own, Publisher: site, Transport: Transport("127.0.0.1")}}))
	target.Close()
	if n := target.Hits.Load(); n > 30 || slices.ContainsFunc(issuer.urls, func(u string) bool { return !strings.Contains(u, own) }) {
		t.Errorf("%d requests named %v", n, issuer.urls)
	}
	if text := report.String(); strings.Contains(text, "\x1b") || len(text) > 15000 {
		t.Errorf("the report is not bounded and inert: %q", text)
	}
	return report
}

func TestEachBrokenRuleIsCaughtAlone(t *testing.T) {
	var wg sync.WaitGroup
	for _, rule := range rules {
		wg.Go(func() {
			t.Run(rule.name, func(t *testing.T) {
				// No issuer can break the last rule alone, so that run has a sound one.
				for _, c := range grade(t, &testIssuer{broken: rule.name, refusal: http.StatusBadRequest}).Checks {
					want := Pass
					switch {
					case c.Name == rule.name && c.Name != "good_claim_again":
						want = Fail
					case rule.name == "good_claim" && c.Name != "challenge":
						want = Skipped
					}
					if c.Status != want {
						t.Errorf("%+v, want %s", c, want)
					}
				}
			})
		})
	}
	wg.Wait()
}

func TestBusyOrBrokenIsNoRefusal(t *testing.T) {
	for status, want := range map[int]string{429: Skipped, 503: Skipped, 500: Fail, 502: Fail, 404: Warn} {
		t.Run(http.StatusText(status), func(t *testing.T) {
			t.Parallel()
			for _, c := range grade(t, &testIssuer{broken: "none", refusal: status}).Checks[5 : len(rules)-1] {
				if c.Status != want {
					t.Errorf("%+v", c)
				}
			}
		})
	}
}

func TestABanIsNoRefusal(t *testing.T) {
	if report := grade(t, &testIssuer{broken: "ban", refusal: http.StatusUnauthorized}); report.Conclusive() || report.Count(Pass) > 8 {
		t.Error(report)
	}
}
