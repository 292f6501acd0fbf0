package e2e

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
	. "github.com/hashback/hashback/internal/testenv/stores"
	"github.com/hashback/hashback/pkg/hashback"
)

// pair starts two issuers with one public URL, at the same moment.
func pair(t *testing.T, tables string) (a, b *server) {
	a, b = newServer(t, "issuer"), newServer(t, "issuer")
	b.URL = a.URL
	a.configure("%s", tables).launch()
	b.configure("%s", tables).launch()
	a.AwaitLog(t, `"listening"`)
	b.AwaitLog(t, `"listening"`)
	return a, b
}

func sharedState(t *testing.T) string {
	return fmt.Sprintf("[state]\nredis_url = %q\npostgres_url = %q\n", StartRedis(t).URL, Postgres(t))
}

func TestTwoIssuersActAsOne(t *testing.T) {
	needLinux(t)
	carol := newPartner(t, "carol")
	a, b := pair(t, sharedState(t)+"[limits]\nclient_rate = 100000\nclient_failures = 5\n"+carol.table())
	if a.jwks() != b.jwks() || strings.Count(a.jwks(), "kid") != 2 {
		t.Fatalf("the nodes have the keys\n%s\n%s", a.jwks(), b.jwks())
	}
	header := carol.header()
	token := local.auth(a.tokenURL(), header).token(t)
	local.auth(b.tokenURL(), header).want(t, 400, "replayed")

	b.forwardAuth(token, "").want(t, 200)
	a.revoke(token).want(t, 204)
	start := time.Now()
	Eventually(t, "the revocation", func() bool { return b.forwardAuth(token, "").status == 401 })
	if t.Log("the revocation took", time.Since(start)); time.Since(start) > time.Second {
		t.Fail()
	}

	failing := from("127.0.4.1")
	for range 5 {
		failing.auth(a.tokenURL(), "HashBack x").want(t, 400)
	}
	failing.auth(b.tokenURL(), carol.header()).want(t, 429)

	var mu sync.Mutex
	var acknowledged []hashback.Token
	AtOnce(8, func(int) bool {
		for range 200 {
			token := decode[hashback.Token](local.auth(a.tokenURL(), carol.header()).body)
			if token.ID == "" || a.revoke(token).status != 204 {
				break
			}
			mu.Lock()
			if acknowledged = append(acknowledged, token); len(acknowledged) == 100 {
				_ = a.Process.Process.Kill()
			}
			mu.Unlock()
		}
		return true
	})
	if len(acknowledged) < 100 {
		t.Fatalf("only %d revocations were made", len(acknowledged))
	}
	a.Stop(os.Kill)
	for _, node := range []*server{b, a.start()} {
		for _, token := range acknowledged {
			Eventually(t, "a revocation", func() bool { return strings.Contains(node.forwardAuth(token, "").body, "revoked") })
		}
	}
	if _, err := os.Stat(a.dir + "/data"); err == nil {
		t.Error("a node of a cluster wrote to its own disk")
	}
}

func TestRedisOutageFailsClosedAndHeals(t *testing.T) {
	t.Parallel()
	redis, carol := StartRedis(t), newPartner(t, "carol")
	issuer := newServer(t, "issuer").configure("[state]\nredis_url = %q\n[hashback]\nclock_skew = \"8s\"\n%s", redis.URL, carol.table()).start()
	ready := func() bool { return local.get(issuer.at("/readyz")).status == 200 }
	token := issuer.tokenFor(carol, "")

	Check(t, redis.Process.Process.Signal(syscall.SIGSTOP))
	local.auth(issuer.tokenURL(), carol.header()).want(t, 503, "unavailable")
	local.get(issuer.at("/readyz")).want(t, 503)
	local.get(issuer.at("/healthz")).want(t, 200)
	issuer.forwardAuth(token, "").want(t, 200)
	issuer.revoke(token).want(t, 204)
	Check(t, redis.Process.Process.Signal(syscall.SIGCONT))
	Eventually(t, "readiness", ready)
	Check(t, redis.Client.ConfigSet(t.Context(), "min-replicas-to-write", "1").Err())
	Eventually(t, "a Redis that takes no writes to be noticed", func() bool { return !ready() })
	Check(t, redis.Client.ConfigSet(t.Context(), "min-replicas-to-write", "0").Err())
	Eventually(t, "readiness", ready)

	header := carol.headerAt(time.Now().Add(8 * time.Second))
	local.auth(issuer.tokenURL(), header).token(t)
	redis.Stop(os.Kill)
	local.auth(issuer.tokenURL(), header).want(t, 503)
	redis.Start(t)
	Eventually(t, "the hold-off", func() bool {
		r := local.auth(issuer.tokenURL(), header).want(t, 503)
		return strings.Contains(r.body, "lost its record") && r.header.Get("Retry-After") != ""
	})
	if issuer.AwaitLog(t, "holding off"); ready() {
		t.Error("a node that refuses every claim is ready")
	}
	Eventually(t, "the end of the hold-off", func() bool { return local.auth(issuer.tokenURL(), carol.header()).status == 200 })
	if local.auth(issuer.tokenURL(), header).status == 200 {
		t.Error("a header was used twice")
	}
}

func TestTwoCallersServeEachOthersHashes(t *testing.T) {
	t.Parallel()
	redis, port := StartRedis(t), FreePorts(1)
	front, back, issuer := newServer(t, "caller"), newServer(t, "caller"), newServer(t, "issuer")
	back.URL = front.URL
	issuer.configure("%s", partnerTable("carol", front.URL)).start()
	state := fmt.Sprintf("[state]\nredis_url = %q\n", redis.URL)
	front.configure("%s", state).start()
	back.configure("%s[broker]\nlisten = %q\n[[issuers]]\nname = \"it\"\ntoken_url = %q", state, Loopback(port), issuer.tokenURL()).start()
	issuer.greets(local.get("http://"+Loopback(port)+"/token/it", "HashBack-Broker", "1").token(t).BearerToken, "carol")
	front.AwaitLog(t, `"route":"/hashback/:name","status":200`)
}
