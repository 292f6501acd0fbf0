// Package stores gives tests real PostgreSQL and Redis servers. It is apart from testenv,
// or their drivers would be in the go.sum of whoever uses pkg/hashback.
package stores

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	. "github.com/hashback/hashback/internal/testenv"
)

// Postgres returns the URL of a new, empty database that ends with the test.
// TEST_POSTGRES_URL names another server than this machine's usual one.
func Postgres(t testing.TB) string {
	t.Helper()
	server := cmp.Or(os.Getenv("TEST_POSTGRES_URL"), "postgres://postgres@127.0.0.1:5432/postgres")
	conn, err := pgx.Connect(t.Context(), server)
	if err != nil {
		Missing(t, "a PostgreSQL that trusts 127.0.0.1")
	}
	name := "hashback_test_" + strings.ToLower(rand.Text())
	_, err = conn.Exec(t.Context(), "CREATE DATABASE "+name)
	Check(t, err)
	t.Cleanup(func() {
		_, err := conn.Exec(context.Background(), "DROP DATABASE "+name+" WITH (FORCE)")
		Check(t, cmp.Or(err, conn.Close(context.Background())))
	})
	u := Must(url.Parse(server))
	u.Path = name
	return u.String()
}

// SQL runs statements that must succeed.
func SQL(t testing.TB, url, statements string) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	Check(t, err)
	_, err = conn.Exec(t.Context(), statements)
	Check(t, cmp.Or(err, conn.Close(t.Context())))
}

// A PostgresServer is a server that a test has to itself, and so may stop or fail over.
type PostgresServer struct {
	*Process
	Address, URL string
	// Dir holds the data, and is the server's working folder.
	Dir  string
	port int
}

// Unprivileged returns a command that runs in dir, which it gives to the user
// nobody if the tests run as root. PostgreSQL and PgBouncer refuse to be root.
func Unprivileged(t testing.TB, dir, tool string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(Tool(t, tool), args...)
	if os.Getuid() == 0 {
		Check(t, filepath.Walk(dir, func(path string, _ os.FileInfo, err error) error { return cmp.Or(err, os.Lchown(path, 65534, 65534)) }))
		cmd = exec.Command(Tool(t, "setpriv"), append([]string{"--reuid=65534", "--regid=65534", "--clear-groups", cmd.Path}, args...)...)
	}
	cmd.Dir = dir
	return cmd
}

// OpenDir is t.TempDir, but with no private folder above it.
func OpenDir(t testing.TB) string {
	dir := Must(os.MkdirTemp("", "hashback-test-"))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func newPostgres(t testing.TB, tool string, args ...string) *PostgresServer {
	t.Helper()
	p := &PostgresServer{Dir: OpenDir(t), port: FreePorts(1)}
	p.Address = Loopback(p.port)
	p.URL = "postgres://postgres@" + p.Address + "/postgres"
	if out, err := Unprivileged(t, p.Dir, tool, append(args, "--no-sync", "-U", "postgres", "-D", p.Dir)...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", tool, err, out)
	}
	return p
}

// NewPostgres makes a server that trusts 127.0.0.1. Call Start next.
func NewPostgres(t testing.TB) *PostgresServer { return newPostgres(t, "initdb", "-A", "trust") }

// Standby starts a copy of p that follows it.
func (p *PostgresServer) Standby(t testing.TB) *PostgresServer {
	return newPostgres(t, "pg_basebackup", "-h", "127.0.0.1", "-p", strconv.Itoa(p.port), "-R", "-c", "fast").Start(t)
}

// Start starts the server with further settings, each as name=value.
func (p *PostgresServer) Start(t testing.TB, settings ...string) *PostgresServer {
	t.Helper()
	args := []string{"-D", p.Dir, "-p", strconv.Itoa(p.port)}
	for _, setting := range append(settings, "listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off", "shared_buffers=16MB") {
		args = append(args, "-c", setting)
	}
	process := Start(t, Unprivileged(t, p.Dir, "postgres", args...))
	t.Cleanup(func() { process.Stop(syscall.SIGQUIT) }) // SIGTERM would wait for its clients.
	p.Process = process.AwaitLog(t, "ready to accept")
	return p
}
