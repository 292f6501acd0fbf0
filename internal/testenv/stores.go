package testenv

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/url"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"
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

// A RedisServer is a redis-server that a test has to itself, and so may stop or empty.
type RedisServer struct {
	*Process
	URL    string
	Client *redis.Client
	port   int
	dir    string
}

// StartRedis starts a server that saves only when told to.
func StartRedis(t testing.TB) *RedisServer {
	t.Helper()
	r := &RedisServer{port: FreePorts(1), dir: t.TempDir()}
	r.URL, r.Client = "redis://"+Loopback(r.port), redis.NewClient(&redis.Options{Addr: Loopback(r.port)})
	t.Cleanup(func() { _ = r.Client.Close() })
	r.Start(t)
	return r
}

// Start starts the server again, with what it last saved.
func (r *RedisServer) Start(t testing.TB) {
	t.Helper()
	cmd := exec.Command(Tool(t, "redis-server"), "--bind", "127.0.0.1", "--port", strconv.Itoa(r.port), "--save", "", "--dir", r.dir)
	r.Process = Start(t, cmd).AwaitLog(t, "Ready to accept")
}
