package token

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashback/hashback/issuer/internal/store"
)

// A Policy says how keys are made and replaced.
//
// A key is first "next": published, so that verifiers cache it, but unused. It
// is then "active", and signs. It is then "retired", and stays published until
// its last token has expired.
type Policy struct {
	Algorithm   string
	RotateEvery time.Duration
	// Lifetime is the longest of any token.
	Lifetime time.Duration
}

// CacheFor is how long a verifier may keep the JWKS, and so how long a next key
// waits before it signs.
func (p Policy) CacheFor() time.Duration { return min(5*time.Minute, p.RotateEvery/2) }

// The states of a key.
const (
	Next    = "next"
	Active  = "active"
	Retired = "retired"
)

// State returns a key's state.
func State(k store.Key) string {
	switch {
	case k.Retired != 0:
		return Retired
	case k.Activated != 0:
		return Active
	}
	return Next
}

// End returns when a retired key goes. Nodes can be late to stop using it.
func End(k store.Key) int64 { return k.Retired + k.Lifetime + seconds(maxStale) }

func seconds(d time.Duration) int64 { return int64(d / time.Second) }

func find(keys []store.Key, state string) *store.Key {
	if i := slices.IndexFunc(keys, func(k store.Key) bool { return State(k) == state }); i >= 0 {
		return &keys[i]
	}
	return nil
}

// due reports whether the next key should take over. A change of algorithm
// brings that forward, but only on nodes that want the new one.
func (p Policy) due(keys []store.Key, now int64) bool {
	active, next := find(keys, Active), find(keys, Next)
	return active != nil && next != nil && now-next.Created >= seconds(p.CacheFor()) &&
		(now-active.Activated >= seconds(p.RotateEvery) || active.Algorithm != p.Algorithm && next.Algorithm == p.Algorithm)
}

// untidy reports whether tend would change anything.
func (p Policy) untidy(keys []store.Key, now int64) bool {
	return find(keys, Active) == nil || find(keys, Next) == nil || p.due(keys, now) || slices.ContainsFunc(keys, func(k store.Key) bool {
		if State(k) == Retired {
			return End(k) <= now
		}
		return k.Lifetime < seconds(p.Lifetime)
	})
}

// tend rotates if that is due, drops dead keys, and fills the empty places.
func (p Policy) tend(keys []store.Key, now int64) ([]store.Key, error) {
	if p.due(keys, now) {
		find(keys, Active).Retired = now
	}
	keys = slices.DeleteFunc(keys, func(k store.Key) bool { return State(k) == Retired && End(k) <= now })
	for find(keys, Active) == nil || find(keys, Next) == nil {
		if next := find(keys, Next); next != nil {
			next.Activated = now
		}
		fresh, err := generate(p.Algorithm, now)
		if err != nil {
			return nil, err
		}
		keys = append(keys, fresh)
	}
	for _, k := range []*store.Key{find(keys, Active), find(keys, Next)} {
		k.Lifetime = max(k.Lifetime, seconds(p.Lifetime))
	}
	return keys, nil
}

// adopt is tend for a process that has just read its configuration. Only that
// replaces a next key of another algorithm, or nodes would fight over it
// during a rolling change.
func (p Policy) adopt(keys []store.Key, now int64) ([]store.Key, error) {
	return p.tend(slices.DeleteFunc(keys, func(k store.Key) bool { return State(k) == Next && k.Algorithm != p.Algorithm }), now)
}

// ErrNoKeys means that no server has used this database, which is then most likely the wrong one.
var ErrNoKeys = errors.New("no server has run on this database; use the server's own configuration and HASHBACK_* variables")

// Rotate makes the next key active now. With revoke, all keys that have ever
// signed go at once, and their tokens with them.
func Rotate(ctx context.Context, db *store.Store, p Policy, now time.Time, revoke bool) error {
	return db.UpdateKeys(ctx, func(keys []store.Key) ([]store.Key, error) {
		active := find(keys, Active)
		if active == nil {
			return nil, ErrNoKeys
		}
		active.Retired = now.Unix()
		return p.adopt(slices.DeleteFunc(keys, func(k store.Key) bool { return revoke && State(k) == Retired }), now.Unix())
	})
}
