package token

import (
	"context"
	"maps"
	"sync"

	"github.com/hashback/hashback/issuer/internal/store"
)

// Revocations are bounded for each subject, and for all test tokens together,
// since anyone can get those. So nobody can use up another's room.
const (
	quotaSize = 100_000
	// keepRevoked is how long a revocation outlasts its token, for nodes whose clocks are behind.
	keepRevoked = 60
)

// Revoke ends a token. Once it returns nil, that survives any crash.
func (s *Service) Revoke(ctx context.Context, c *Claims) error {
	quota := store.Quota{Name: c.Subject, Size: quotaSize}
	if c.Audience == TestAudience {
		quota.Name = ""
	}
	now, r := s.clock().Unix(), store.Revocation{ID: c.ID, Expires: c.ExpiresAt}
	if err := s.db.Revoke(ctx, r, quota, now-keepRevoked); err != nil {
		return err
	}
	s.revoked.add(now, r)
	return nil
}

type revocationList struct {
	mu        sync.RWMutex
	expiries  map[string]int64 // by token id
	nextSweep int64
}

func (l *revocationList) has(id string) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	_, ok := l.expiries[id]
	return ok
}

func (l *revocationList) add(now int64, fresh ...store.Revocation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.expiries == nil {
		l.expiries = map[string]int64{}
	}
	for _, r := range fresh {
		l.expiries[r.ID] = r.Expires
	}
	if now >= l.nextSweep {
		maps.DeleteFunc(l.expiries, func(_ string, expires int64) bool { return expires < now-keepRevoked })
		l.nextSweep = now + keepRevoked
	}
}
