package stores

import (
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	. "github.com/hashback/hashback/internal/testenv"
)

// A RedisServer is a redis-server that a test has to itself, and so may stop or empty.
type RedisServer struct {
	*Process
	Address, URL string
	Port         int
	Client       *redis.Client
	args         []string
}

// StartRedis starts a server that saves only when told to.
func StartRedis(t testing.TB, args ...string) *RedisServer {
	t.Helper()
	r := &RedisServer{Port: FreePorts(1)}
	r.Address = Loopback(r.Port)
	r.URL, r.Client = "redis://"+r.Address, redis.NewClient(&redis.Options{Addr: r.Address})
	r.args = append([]string{"--bind", "127.0.0.1", "--port", strconv.Itoa(r.Port), "--save", "", "--dir", t.TempDir(),
		"--repl-diskless-sync-delay", "0", "--hz", "100"}, args...)
	t.Cleanup(func() { _ = r.Client.Close() })
	r.Start(t)
	return r
}

// Start starts the server again, as a master, with what it last saved.
func (r *RedisServer) Start(t testing.TB) {
	t.Helper()
	r.Process = Start(t, exec.Command(Tool(t, "redis-server"), r.args...)).AwaitLog(t, "Ready to accept")
}

// Follow makes r a replica of master, and waits until it has master's data.
func (r *RedisServer) Follow(t testing.TB, master *RedisServer) {
	t.Helper()
	Check(t, r.Client.Do(t.Context(), "REPLICAOF", "127.0.0.1", master.Port).Err())
	Eventually(t, "replication", func() bool {
		return strings.Contains(r.Client.Info(t.Context(), "replication").Val(), "master_link_status:up")
	})
}

// AwaitReplica waits until a replica has all that r has.
func (r *RedisServer) AwaitReplica(t testing.TB) {
	t.Helper()
	conn := r.Client.Conn()
	defer func() { _ = conn.Close() }()
	Check(t, conn.Set(t.Context(), "written", 1, 0).Err())
	Eventually(t, "the replica", func() bool { return conn.Wait(t.Context(), 1, time.Second).Val() > 0 })
}

// Promote makes r a master.
func (r *RedisServer) Promote(t testing.TB) {
	t.Helper()
	Check(t, r.Client.Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
}
