package expiring

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// Redis is short-lived state that several nodes share. Expiry goes by the
// nodes' clocks, which the protocol already needs to be right.
type Redis struct {
	options *redis.Options
	client  *redis.Client
	prefix  string
	timeout time.Duration
	clock   func() time.Time
}

func init() { logging.Disable() } // Every failure is returned, and logged with its request.

// ParseRedisURL checks a URL. Its error never quotes it, since it may hold a password.
func ParseRedisURL(url string) (*redis.Options, error) {
	options, err := redis.ParseURL(url)
	if err != nil {
		return nil, errors.New(`is not a Redis URL; write it as "redis://:password@host:6379/0", or rediss:// for TLS`)
	}
	return options, nil
}

// OpenRedis does not connect, so a server can start while Redis is down. Nodes
// that give the same name share their state. No call takes longer than timeout.
func OpenRedis(url, name string, timeout time.Duration, clock func() time.Time) (*Redis, error) {
	options, err := ParseRedisURL(url)
	if err != nil {
		return nil, err
	}
	// A repeated write could report its own first try as another node's.
	options.MaxRetries, options.DialerRetries = -1, 1
	options.ContextTimeoutEnabled, options.DialTimeout = true, timeout
	options.Protocol, options.DisableIdentity = 2, true
	options.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	r := &Redis{options: options, prefix: "hashback:{" + name + "}:", timeout: timeout, clock: clock}
	r.client = r.connect(nil)
	return r, nil
}

func (r *Redis) connect(onConnect func(context.Context, *redis.Conn) error) *redis.Client {
	options := *r.options
	options.OnConnect = onConnect
	return redis.NewClient(&options)
}

// Ping reports whether Redis answers.
func (r *Redis) Ping(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	return redisError(r.client.Ping(ctx).Err())
}

// Close closes the tables' connections.
func (r *Redis) Close() error { return r.client.Close() }

func redisError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("redis: %w", err)
}
