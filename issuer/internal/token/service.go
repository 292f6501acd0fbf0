// Package token mints and verifies the issuer's JWTs, and keeps their keys.
package token

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/hashback/hashback/issuer/internal/store"
)

const (
	pollEvery = 200 * time.Millisecond
	// maxStale is how long a node vouches for tokens without hearing from the database.
	maxStale = 5 * time.Second
)

var errStale = errors.New("the database has not answered for 5 s, so revocations may be missing")

// A Service mints and verifies tokens from memory. Watch keeps that memory in
// step with the database.
type Service struct {
	issuer string
	db     *store.Store
	clock  func() time.Time

	ring     atomic.Pointer[keyring]
	revoked  revocationList
	verified *lru.Cache[string, *Claims] // by token, to spare the signature check
	synced   atomic.Int64                // when the last good sync began, in nanoseconds

	mu     sync.Mutex // held through a sync
	policy Policy
	seen   store.Counters
	stored []store.Key
}

// A keyring is the keys at one moment.
type keyring struct {
	active *key
	byID   map[string]*key // those that have signed, or soon may on another node
	jwks   []byte
}

// Open loads the keys and revocations, and makes the keys on first start.
func Open(ctx context.Context, db *store.Store, issuer string, policy Policy, clock func() time.Time) (*Service, error) {
	s := &Service{issuer: issuer, db: db, clock: clock, policy: policy}
	s.verified, _ = lru.New[string, *Claims](8192) // Only a size below 1 fails.
	err := db.UpdateKeys(ctx, func(keys []store.Key) ([]store.Key, error) { return policy.adopt(keys, clock().Unix()) })
	if err != nil {
		return nil, err
	}
	return s, s.Sync(ctx)
}

// Allow makes the keys outlive tokens of a longer lifetime than Open was given.
func (s *Service) Allow(ctx context.Context, lifetime time.Duration) error {
	s.mu.Lock()
	longer := lifetime > s.policy.Lifetime
	s.policy.Lifetime = max(s.policy.Lifetime, lifetime)
	s.mu.Unlock()
	if !longer {
		return nil
	}
	return s.Sync(ctx)
}

// Watch syncs until ctx ends.
func (s *Service) Watch(ctx context.Context, log *slog.Logger) {
	tick := time.NewTicker(pollEvery)
	defer tick.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		before, err := s.signer(), s.Sync(ctx)
		switch {
		case err != nil && !failing && ctx.Err() == nil:
			log.Error("the database is failing", "cause", err.Error())
		case err == nil && failing:
			log.Info("the database is back")
		}
		if failing = err != nil; s.signer().ID != before.ID {
			log.Info("signing key changed", "kid", s.signer().ID)
		}
	}
}

// Sync reads what has changed, and rotates the keys if that is due.
func (s *Service) Sync(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.read(ctx); err != nil || !s.policy.untidy(s.stored, s.clock().Unix()) {
		return err
	}
	err := s.db.UpdateKeys(ctx, func(keys []store.Key) ([]store.Key, error) { return s.policy.tend(keys, s.clock().Unix()) })
	if err != nil {
		return err
	}
	return s.read(ctx)
}

func (s *Service) read(ctx context.Context) error {
	start := s.clock()
	counters, err := s.db.Counters(ctx)
	if err != nil {
		return err
	}
	if counters.Keys != s.seen.Keys {
		if s.stored, err = s.db.Keys(ctx); err != nil {
			return err
		}
		if err := s.install(); err != nil {
			return err
		}
	}
	var fresh []store.Revocation
	if since := s.seen.Revocations; counters.Revocations != since {
		if counters.Revocations < since {
			since = 0 // A backup has been restored.
		}
		if fresh, err = s.db.Revocations(ctx, since); err != nil {
			return err
		}
	}
	s.revoked.add(start.Unix(), fresh...)
	s.seen = counters
	s.synced.Store(start.UnixNano())
	return nil
}

func (s *Service) install() (err error) {
	ring, public := &keyring{byID: map[string]*key{}}, []jose.JSONWebKey{}
	for _, stored := range s.stored {
		k, err := parseKey(stored)
		if err != nil {
			return err
		}
		if ring.byID[k.ID] = k; State(stored) == Active {
			ring.active = k
			public = append([]jose.JSONWebKey{k.jwk}, public...) // Some verifiers try only the first.
		} else {
			public = append(public, k.jwk)
		}
	}
	if ring.active == nil {
		return errors.New("the database has no active key; restart to make one")
	}
	if ring.jwks, err = json.Marshal(jose.JSONWebKeySet{Keys: public}); err == nil {
		s.ring.Store(ring)
	}
	return err
}

func (s *Service) signer() *key { return s.ring.Load().active }

// JWKS returns the public keys.
func (s *Service) JWKS() []byte { return s.ring.Load().jwks }

// Ready fails while this node may have missed a revocation.
func (s *Service) Ready() error { return s.readyAt(s.clock()) }

func (s *Service) readyAt(now time.Time) error {
	if now.UnixNano()-s.synced.Load() > int64(maxStale) {
		return errStale
	}
	return nil
}
