package serve

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/hashback/hashback/internal/config"
	"github.com/hashback/hashback/internal/expiring"
	"github.com/hashback/hashback/pkg/hashback"
)

// State is a server's short-lived state: in Redis if redis_url is set, else in
// this process.
type State struct {
	Tables expiring.Tables

	redis   *expiring.Redis
	replays []*expiring.RedisReplay
	dataDir string
	clock   func() time.Time
	open    []io.Closer
}

// OpenState returns the state that cfg names. Nodes with one public_url share it.
func OpenState(cfg *config.Common, clock func() time.Time) (s *State, err error) {
	s = &State{Tables: expiring.Memory(clock), dataDir: cfg.DataDir, clock: clock}
	if cfg.State.RedisURL == "" {
		return s, nil
	}
	timeout := min(max(cfg.Fetch.Timeout.Duration/2, 100*time.Millisecond), 2*time.Second)
	if s.redis, err = expiring.OpenRedis(cfg.State.RedisURL, strings.TrimPrefix(cfg.PublicURL, "https://"), timeout, clock); err != nil {
		return nil, err
	}
	s.Tables, s.open = s.redis.Table, []io.Closer{s.redis}
	return s, nil
}

// Replay returns a replay store that outlives this process.
func (s *State) Replay(spec expiring.ReplaySpec) (hashback.ReplayStore, error) {
	if s.redis != nil {
		store := s.redis.Replay(spec)
		s.open, s.replays = append(s.open, store), append(s.replays, store)
		return store, nil
	}
	if err := os.MkdirAll(s.dataDir, 0o700); err != nil {
		return nil, err
	}
	journal, err := expiring.OpenJournal(filepath.Join(s.dataDir, spec.Name), spec.Size, s.clock)
	if err != nil {
		return nil, err
	}
	s.open = append(s.open, journal)
	return journal, nil
}

// Ready reports whether the state can be reached.
func (s *State) Ready(ctx context.Context) error {
	if s.redis == nil {
		return nil
	}
	for _, store := range s.replays {
		if err := store.Ready(); err != nil {
			return err
		}
	}
	return s.redis.Ping(ctx)
}

// Close closes all that was opened.
func (s *State) Close() {
	for _, c := range s.open {
		_ = c.Close() // Whatever was acknowledged has been written.
	}
}
