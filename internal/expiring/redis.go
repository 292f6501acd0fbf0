package expiring

import (
	"context"
	"crypto/x509"
	"embed"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hashback/hashback/internal/timing"
)

const (
	// probeEvery is how often an idle node makes sure of its stores.
	probeEvery = 500 * time.Millisecond
	redisName  = "Redis"
)

//go:embed lua/*.lua
var lua embed.FS

// script returns a Lua file, after the lines that all share.
func script(name string) *redis.Script {
	shared, _ := lua.ReadFile("lua/shared.lua") // The names are constants.
	own, _ := lua.ReadFile("lua/" + name + ".lua")
	return redis.NewScript(string(shared) + string(own))
}

var probeScript = script("probe")

// A RedisConfig says how to use a Redis.
type RedisConfig struct {
	URL string
	// Roots verify its certificate. Default: the system's.
	Roots *x509.CertPool
	// Name is the same on nodes that share their state.
	Name string
	// Timeout is the longest that any call takes.
	Timeout time.Duration
	// Time is told what Redis's clock says.
	Time *timing.Check
	// ServerClock, if set, stands in for Redis's own.
	ServerClock func() time.Time
}

// Redis is short-lived state that several nodes share.
type Redis struct {
	RedisConfig
	where   *locator
	client  atomic.Pointer[redis.Client] // nil until a Sentinel has answered
	fault   atomic.Pointer[error]        // of any call since the last good probe
	ctx     context.Context              // ends at Close
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// OpenRedis succeeds while Redis is down, so that a server can start then.
func OpenRedis(cfg RedisConfig) (*Redis, error) {
	where, err := parseRedisURL(cfg.URL)
	if err != nil {
		return nil, err
	}
	where.open(cfg.Roots, cfg.Timeout)
	r := &Redis{RedisConfig: cfg, where: where}
	r.ctx, r.stop = context.WithCancel(context.Background())
	r.probe()
	r.repeat(r.probe)
	return r, nil
}

// probe follows the master, and tries it. With no Sentinel to ask, the last one stays in use.
func (r *Redis) probe() {
	address, err := r.where.master(r.ctx)
	switch client := r.client.Load(); {
	case err != nil && client == nil:
		r.fault.Store(&err)
		return
	case err == nil && (client == nil || client.Options().Addr != address):
		r.connect(address)
	}
	if _, err := r.run(r.ctx, probeScript, []string{Key(r.Name, "probe")}); err == nil {
		r.fault.Store(nil)
	} else {
		r.connect(r.client.Load().Options().Addr) // The other connections may be as dead.
	}
}

func (r *Redis) connect(address string) {
	if old := r.client.Swap(r.where.connect(address)); old != nil {
		_ = old.Close()
	}
}

// repeat calls f every probeEvery, until Close.
func (r *Redis) repeat(f func()) {
	r.workers.Go(func() { timing.Every(r.ctx, probeEvery, f) })
}

// run runs a script, which replies with Redis's time and then its own values.
func (r *Redis) run(caller context.Context, s *redis.Script, keys []string, args ...any) ([]any, error) {
	client := r.client.Load()
	if client == nil {
		return nil, r.Ready()
	}
	ctx, cancel := context.WithTimeout(caller, r.Timeout)
	defer cancel()
	standIn, sent := "", r.Time.Clock()
	if r.ServerClock != nil {
		standIn = strconv.FormatInt(r.ServerClock().UnixMilli(), 10)
	}
	reply, err := s.Run(ctx, client, keys, append([]any{standIn}, args...)...).Slice()
	if err == nil && len(reply) == 0 {
		err = errors.New("a script gave no reply")
	}
	if err != nil {
		if err = redisError(err); caller.Err() == nil {
			r.fault.Store(&err)
		}
		return nil, err
	}
	r.Time.Record(redisName, sent, time.UnixMilli(value[int64](reply, 0)))
	return reply[1:], nil
}

// value returns one value of a reply, or zero if it has none such.
func value[T any](reply []any, i int) (v T) {
	if i < len(reply) {
		v, _ = reply[i].(T)
	}
	return v
}

// Ready fails while Redis does not answer, or takes no writes.
func (r *Redis) Ready() error { return load(&r.fault) }

func load(fault *atomic.Pointer[error]) error {
	if err := fault.Load(); err != nil {
		return *err
	}
	return nil
}

// Close ends the tables and replay stores.
func (r *Redis) Close() error {
	r.stop()
	r.workers.Wait()
	r.where.close()
	if client := r.client.Load(); client != nil {
		return client.Close()
	}
	return nil
}

func redisError(err error) error { return fmt.Errorf("redis: %w", err) }
