package node

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hashback/hashback/internal/config"
	. "github.com/hashback/hashback/internal/testenv"
	. "github.com/hashback/hashback/internal/testenv/stores"
	"github.com/hashback/hashback/issuer/internal/settings"
	"github.com/hashback/hashback/pkg/hashback"
)

func TestAFastNodeFindsItselfOut(t *testing.T) {
	hashes, dir := &hashback.MemoryPublisher{}, t.TempDir()
	site := NewSite(t, "carol.localhost", hashes)
	Check(t, os.WriteFile(filepath.Join(dir, "ca.pem"), CA.PEM(), 0o600))
	text := fmt.Appendf(nil, `public_url = "https://issuer.localhost"
listen = "127.0.0.1:0"
trusted_proxies = ["192.0.2.1"]
state = {redis_url = %q, postgres_url = %q}
fetch = {ca_file = "ca.pem", allow_networks = ["127.0.0.1"], resolve = {"*.localhost" = "127.0.0.1"}}
partners = [{name = "carol", urls = ["%s/hashback/"]}]`, StartRedis(t).URL, Postgres(t), site.URL)
	log := Must(os.Create(filepath.Join(dir, "log")))
	open := func(clock func() time.Time) *Node {
		n := Must(Open(t.Context(), Must(settings.Load(config.Source{Dir: dir, Text: text})), slog.New(slog.NewTextHandler(log, nil)), clock))
		t.Cleanup(n.Close)
		return n
	}
	get := func(n *Node, path, header string) *httptest.ResponseRecorder {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "https://issuer.localhost"+path, nil)
		r.Header.Set("Authorization", header)
		r.Header.Set("Accept", "application/jwt")
		n.ServeHTTP(w, r)
		return w
	}
	claim := func() string {
		p := Must(hashback.ParseRange(site.URL + "/hashback/")).NewPublication()
		header, hash, _ := hashback.NewClaim(hashback.Draft42, "issuer.localhost", p.URL, time.Now()).Encode()
		p.Hash = hash
		Check(t, hashes.Publish(t.Context(), p))
		return header
	}

	healthy, header, clock := open(time.Now), claim(), &MachineClock{True: time.Now}
	bearer := "Bearer " + get(healthy, "/api/bearer_token", header).Body.String()
	clock.SetOff(30 * time.Second)
	fast := open(clock.Now)
	if w := get(healthy, "/api/bearer_token", header); !strings.Contains(w.Body.String(), "replayed") {
		t.Errorf("a replay got %d", w.Code)
	}
	for path, header := range map[string]string{"/readyz": "", "/api/forward-auth": bearer, "/api/bearer_token": claim()} {
		if a, b := get(healthy, path, header).Code, get(fast, path, header).Code; a != 200 || b != 503 {
			t.Errorf("%s: the healthy node gave %d, and the fast one %d", path, a, b)
		}
	}
	if text := string(Must(os.ReadFile(log.Name()))); !strings.Contains(text, "30s ahead of Redis") {
		t.Error(text)
	}
	clock.SetOff(0)
	Eventually(t, "readiness", func() bool { return get(fast, "/readyz", "").Code == 200 })
	if w := get(fast, "/api/bearer_token", claim()); w.Code != 200 {
		t.Error(w.Body)
	}
}
