package e2e

import (
	"context"
	"database/sql"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	_ "modernc.org/sqlite"

	. "github.com/hashback/hashback/internal/testenv"
	. "github.com/hashback/hashback/internal/testenv/stores"
)

// refused checks that a server does not start, and says why.
func refused(t *testing.T, s *server, why string) {
	t.Helper()
	p := Start(t, command(s.kind, "serve", "--config", s.config))
	p.Await(t, "a refusal", func() bool { return strings.Contains(p.Log(), s.kind+": ") || strings.Contains(p.Log(), `"listening"`) })
	if strings.Contains(p.Log(), `"listening"`) || !strings.Contains(p.Log(), why) {
		t.Fatalf("want a refusal with %q", why)
	}
}

func (s *server) database() string { return filepath.Join(s.dir, "data", "issuer.db") }

func TestAnEmptiedDatabaseIsNotANewOne(t *testing.T) {
	t.Parallel()
	issuer := newServer(t, "issuer").configure("").start()
	issuer.Stop(syscall.SIGTERM)
	for _, size := range []int64{1, 0} {
		Check(t, os.Truncate(issuer.database(), size))
		refused(t, issuer, "restore a backup")
	}
	Check(t, os.Remove(issuer.database()))
	issuer.start().AwaitLog(t, "the database is new")
	Check(t, os.Remove(issuer.database()))
	issuer.failsOn("database", "issuer.db")
}

func TestABacklogOfExpiredRevocationsStopsNothing(t *testing.T) {
	t.Parallel()
	carol := newPartner(t, "carol")
	issuer := newServer(t, "issuer").configure("%s", carol.table()).start()
	issuer.Stop(syscall.SIGTERM)
	// Python's SQLite fills the table in a second, where ours takes minutes under the race detector.
	output(t, exec.Command(Tool(t, "python3"), "-c", `import sqlite3, sys; sqlite3.connect(sys.argv[1]).executescript(sys.argv[2])`, issuer.database(),
		`PRAGMA cache_size = -200000; WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 594000)
		INSERT INTO revocations SELECT hex(randomblob(13)), 'carol', 1700000000 + i, i FROM n; UPDATE counters SET value = 594000 WHERE name = 'revocations'`))
	issuer.start()
	for range 3 {
		issuer.revoke(issuer.tokenFor(carol, "")).want(t, 204)
	}
	db := Must(sql.Open("sqlite", issuer.database()+"?_pragma=busy_timeout(5000)"))
	defer func() { _ = db.Close() }()
	Eventually(t, "pruning", func() bool {
		var oldest int64
		return db.QueryRow(`SELECT min(expires_at) FROM revocations`).Scan(&oldest) == nil && oldest > 1700002000
	})
}

func TestADiskThatRefusesWritesShowsAndHeals(t *testing.T) {
	t.Parallel()
	carol := newPartner(t, "carol")
	issuer := newServer(t, "issuer").configure("%s", carol.table()).start()
	limit := func(size string) {
		output(t, exec.Command(Tool(t, "prlimit"), "--pid", fmt.Sprint(issuer.Process.Process.Pid), "--fsize="+size+":"))
	}
	limit("0")
	local.auth(issuer.tokenURL(), carol.header()).want(t, 503)
	local.get(issuer.at("/readyz")).want(t, 503)
	issuer.failsOn("replay", "file too large")
	issuer.failsOn("database", "disk")
	limit("unlimited")
	issuer.awaitReady(true)
	issuer.revoke(issuer.tokenFor(carol, "")).want(t, 204)
}

func TestARefusedStartChangesNothing(t *testing.T) {
	t.Parallel()
	issuer := newServer(t, "issuer").configure("").start()
	second, keys := newServer(t, "issuer"), issuer.run("keys", "list")
	second.top = fmt.Sprintf("data_dir = %q", filepath.Dir(issuer.database()))
	const eddsa = "[token]\nalgorithm = \"EdDSA\"\n"
	refused(t, second.configure(eddsa), "another process")
	// With Redis there is no lock, but the port is taken.
	second.port = issuer.port
	refused(t, second.configure(eddsa+"[state]\nredis_url = %q", StartRedis(t).URL), "address already in use")
	if now := issuer.run("keys", "list"); now != keys {
		t.Errorf("the keys are now\n%s", now)
	}
}

func TestARestartUnderAnotherUser(t *testing.T) {
	t.Parallel()
	if os.Getuid() != 0 {
		t.Skip("only root can start a server as another user")
	}
	issuer, carol := newServer(t, "issuer"), newPartner(t, "carol")
	issuer.dir = OpenDir(t)
	token := issuer.configure("%s", carol.table()).start().tokenFor(carol, "")
	issuer.Stop(syscall.SIGTERM)
	// This is what Kubernetes does to a volume with fsGroup.
	output(t, exec.Command("sh", "-ec", `chgrp -R 65534 "$0"; chmod -R g+rwX "$0"; chmod a+x "$1"`, issuer.dir, shared))
	issuer.Process = Start(t, exec.Command(Tool(t, "setpriv"), "--reuid=65534", "--regid=65534", "--clear-groups",
		filepath.Join(shared, "issuer"), "serve", "--config", issuer.config)).AwaitLog(t, `"listening"`)
	issuer.revoke(token).want(t, 204)
	issuer.tokenFor(carol, "")
}

func TestSIGTERMDrainsBeforeTheListenerCloses(t *testing.T) {
	t.Parallel()
	for _, kind := range bothKinds {
		s := newServer(t, kind)
		s.top = `drain = "4s"`
		s.configure("").start().awaitReady(true)
		began := time.Now()
		Check(t, s.Process.Process.Signal(syscall.SIGTERM))
		s.AwaitLog(t, "draining")
		newcomer := from("127.0.0.1")
		newcomer.get(s.at("/readyz")).want(t, 503, "stopping")
		newcomer.get(s.at("/healthz")).want(t, 200)
		for _, http2 := range []bool{true, false} {
			c, dials := from("127.0.0.1"), new(atomic.Int64)
			dial := c.DialContext
			c.ForceAttemptHTTP2, c.DialContext = http2, func(ctx context.Context, network, address string) (net.Conn, error) {
				dials.Add(1)
				return dial(ctx, network, address)
			}
			Eventually(t, "the client to be moved on", func() bool { return c.get(s.at("/healthz")).want(t, 200).status == 200 && dials.Load() > 1 })
		}
		if s.AwaitLog(t, `"msg":"stopping"`); time.Since(began) < 4*time.Second || s.Stop(syscall.Signal(0)) != 0 {
			t.Errorf("the %s stopped early, or failed", kind)
		}
	}
}
