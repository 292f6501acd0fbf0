package e2e

import (
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
	. "github.com/hashback/hashback/internal/testenv/stores"
)

func onPostgres(t *testing.T, address string, p *partner) *server {
	return newServer(t, "issuer").configure("[state]\npostgres_url = \"postgres://postgres@%s/postgres\"\n%s", address, p.table())
}

// startPgBouncer returns the address of a pooler in transaction mode.
func startPgBouncer(t *testing.T, address string) string {
	dir, port := OpenDir(t), FreePorts(1)
	host, to, _ := strings.Cut(address, ":")
	write(dir, "users", `"postgres" ""`)
	write(dir, "pgbouncer.ini", fmt.Sprintf("[databases]\n* = host=%s port=%s\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = %d\nunix_socket_dir =\n"+
		"auth_type = trust\nauth_file = users\npool_mode = transaction\ndefault_pool_size = 3\nserver_login_retry = 1\n", host, to, port))
	pooler := Start(t, Unprivileged(t, dir, "pgbouncer", "pgbouncer.ini")).AwaitPort(t, port)
	t.Cleanup(func() { pooler.Stop(syscall.SIGQUIT) })
	return Loopback(port)
}

func TestAStandbysAnswerIsNotFresh(t *testing.T) {
	t.Parallel()
	primary, carol := NewPostgres(t).Start(t), newPartner(t, "carol")
	healthy := onPostgres(t, primary.Address, carol).start()
	route := StartRelay(t, primary.Address, 2*time.Millisecond)
	strays := []*server{newServer(t, "issuer"), newServer(t, "issuer")}
	for i, address := range []string{route.Address, startPgBouncer(t, route.Address)} {
		strays[i].URL = healthy.URL
		strays[i].configure("[state]\npostgres_url = \"postgres://postgres@%s/postgres\"\n%s", address, carol.table()).start()
	}
	token, standby := healthy.tokenFor(carol, ""), primary.Standby(t)
	SQL(t, standby.URL, "SELECT pg_wal_replay_pause()")
	route.Point(standby.Address)
	route.Cut()
	healthy.revoke(token).want(t, 204)
	for _, stray := range strays {
		Eventually(t, "a refusal", func() bool { return stray.forwardAuth(token, "").status == 503 })
		stray.failsOn("database", "standby")
	}
	route.Point(primary.Address)
	route.Cut()
	for _, stray := range strays {
		stray.awaitReady(true)
		stray.forwardAuth(token, "").want(t, 401, "revoked")
	}
}

func TestAPostgresFailoverHealsAndLosesNoRevocation(t *testing.T) {
	t.Parallel()
	primary, carol := NewPostgres(t).Start(t), newPartner(t, "carol")
	address := StartRelay(t, primary.Address, 2*time.Millisecond)
	issuer := onPostgres(t, address.Address, carol).start()
	next, lost := primary.Standby(t), issuer.tokenFor(carol, "")
	SQL(t, next.URL, "SELECT pg_promote()")
	issuer.revoke(lost).want(t, 204)

	// The old primary comes back as a standby, and the address moves only after that.
	primary.Stop(syscall.SIGINT)
	write(primary.Dir, "standby.signal", "")
	primary.Start(t)
	token := issuer.tokenFor(carol, "")
	for range 10 {
		issuer.revoke(token).want(t, 503)
	}
	address.Point(next.Address)
	Eventually(t, "revoking", func() bool { return issuer.revoke(token).status == 204 })
	issuer.AwaitLog(t, "the database has lost writes")
	other := newServer(t, "issuer")
	other.URL = issuer.URL
	other.configure("[state]\npostgres_url = %q\n%s", next.URL, carol.table()).start()
	Eventually(t, "the lost revocation", func() bool { return strings.Contains(other.forwardAuth(lost, "").body, "revoked") })
}

func TestASilentOrReadOnlyPostgresShowsAndHeals(t *testing.T) {
	t.Parallel()
	database, carol := Must(url.Parse(Postgres(t))), newPartner(t, "carol")
	direct, route := database.String(), StartRelay(t, database.Host, 2*time.Millisecond)
	database.Host = route.Address
	issuer := newServer(t, "issuer").configure("[state]\npostgres_url = %q\n%s", database, carol.table()).start()
	route.Silence()
	Eventually(t, "revoking", func() bool { return issuer.revoke(issuer.tokenFor(carol, "")).status == 204 })

	SQL(t, direct, "ALTER DATABASE "+database.Path[1:]+" SET default_transaction_read_only = on")
	route.Cut()
	issuer.failsOn("database", "read-only")
	SQL(t, direct+"?default_transaction_read_only=off", "ALTER DATABASE "+database.Path[1:]+" RESET default_transaction_read_only")
	issuer.awaitReady(true)
}

func TestTwoNodesWorkThroughPgBouncer(t *testing.T) {
	t.Parallel()
	database, carol := Must(url.Parse(Postgres(t))), newPartner(t, "carol")
	database.Host = startPgBouncer(t, database.Host)
	a, b := pair(t, fmt.Sprintf("[state]\nredis_url = %q\npostgres_url = %q\n%s", StartRedis(t).URL, database, carol.table()))
	for _, r := range AtOnce(10, func(i int) reply { return []*server{a, b}[i%2].revoke(a.tokenFor(carol, "")) }) {
		r.want(t, 204)
	}
	a.run("keys", "rotate")
	Eventually(t, "the rotation", func() bool { return strings.Count(b.jwks(), "kid") == 3 })
}

func TestTheIssuerWaitsForPostgres(t *testing.T) {
	t.Parallel()
	database, carol := NewPostgres(t), newPartner(t, "carol")
	issuer := onPostgres(t, database.Address, carol).launch()
	issuer.AwaitLog(t, "waiting for the database")
	if status := onPostgres(t, database.Address, carol).launch().AwaitLog(t, "waiting").Stop(syscall.SIGTERM); status != 0 {
		t.Errorf("a stop while waiting exits with %d", status)
	}
	database.Start(t)
	issuer.AwaitLog(t, `"listening"`)
	issuer.tokenFor(carol, "")

	// A refusal will not pass by itself.
	wrong := newServer(t, "issuer").configure("[state]\npostgres_url = %q", database.URL+"_missing")
	refused(t, wrong, "does not exist")
}

func TestSIGHUPWhileTheDatabaseOpens(t *testing.T) {
	t.Parallel()
	database := Must(url.Parse(Postgres(t)))
	route := StartRelay(t, database.Host, 10*time.Millisecond)
	database.Host = route.Address
	issuer := newServer(t, "issuer").configure("[state]\npostgres_url = %q", database).launch()
	Eventually(t, "a connection", func() bool { return route.Connections() > 0 })
	Check(t, issuer.Process.Process.Signal(syscall.SIGHUP))
	issuer.AwaitLog(t, `"listening"`).AwaitLog(t, `"reloaded"`)
}

func TestTheManualsGrantsAreEnough(t *testing.T) {
	t.Parallel()
	role, admin, carol := "hashback_"+strings.ToLower(rand.Text()), NewPostgres(t).Start(t), newPartner(t, "carol")
	create, grant, _ := strings.Cut(strings.ReplaceAll(blocks("../docs/cluster.md", "sql")[0], "hashback", role), "\n")
	SQL(t, admin.URL, create)
	issuer := newServer(t, "issuer").configure("[state]\npostgres_url = \"postgres://%s:PASSWORD@%s/postgres\"\n%s", role, admin.Address, carol.table())
	refused(t, issuer, "GRANT CREATE ON SCHEMA public")
	SQL(t, admin.URL, grant)
	issuer.start().revoke(issuer.tokenFor(carol, "")).want(t, 204)
}

func TestStateCAFileIsTrustedForBothStores(t *testing.T) {
	t.Parallel()
	database, port, carol := NewPostgres(t), FreePorts(1), newPartner(t, "carol")
	Check(t, os.WriteFile(database.Dir+"/server.key", Must(os.ReadFile(keyFile)), 0o600))
	write(database.Dir, "server.crt", read(certFile))
	database.Start(t, "ssl=on")
	StartRedis(t, "--tls-port", fmt.Sprint(port), "--tls-cert-file", certFile, "--tls-key-file", keyFile, "--tls-auth-clients", "no")
	redisURL := fmt.Sprintf("[state]\nredis_url = \"rediss://localhost:%d\"\n", port)
	postgresURL := fmt.Sprintf("postgres_url = \"%s?sslmode=verify-full\"\n", strings.Replace(database.URL, "127.0.0.1", "localhost", 1))

	refused(t, newServer(t, "issuer").configure("[state]\n%s", postgresURL), "unknown authority")
	newServer(t, "issuer").configure("%s", redisURL).start().failsOn("redis", "unknown authority")
	issuer := newServer(t, "issuer").configure("%s%sca_file = %q\n%s", redisURL, postgresURL, caFile, carol.table()).start()
	issuer.revoke(issuer.tokenFor(carol, "")).want(t, 204)
}
