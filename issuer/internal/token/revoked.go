package token

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashback/hashback/issuer/internal/store"
)

// A revocationList is a node's copy of the revocations.
type revocationList struct {
	mu       sync.RWMutex
	expiries expiries
	endings  map[string]ending // the latest, by subject
	// unread are those that have yet to be found in the database.
	unread map[string]bool
	// dropped is the latest expiry of any that has been swept.
	dropped int64
}

// An ending is the end of all of a subject's tokens from before a generation.
type ending struct {
	generation, expires int64
	heard               time.Time
}

// judge returns the reason, if there is one, why a token must not pass.
func (l *revocationList) judge(c *Claims) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	_, revoked := l.expiries.get(c.ID)
	switch e := l.endings[c.Subject]; {
	case revoked:
		return ErrRevoked
	case c.Generation < e.generation && c.IssuedAt < e.expires: // A node that has pruned the ending knows no generation.
		return ErrEnded
	case c.ExpiresAt <= l.dropped:
		return errForgotten
	}
	return nil
}

func (l *revocationList) ending(subject string) ending {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.endings[subject]
}

// add notes a revocation from the database, and tells whether it is a new ending, and whose.
func (l *revocationList) add(r store.Revocation) (subject string, isNew bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.expiries.set(r.ID, r.Expires)
	delete(l.unread, r.ID)
	subject, generation, _ := r.Ending()
	if old := l.endings[subject]; generation > old.generation {
		l.endings[subject] = ending{generation, max(r.Expires, old.expires), time.Now()}
		return subject, true
	}
	return "", false
}

// addUnread notes a revocation that this node has just stored.
func (l *revocationList) addUnread(r store.Revocation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, read := l.expiries.get(r.ID); !read {
		l.expiries.set(r.ID, r.Expires)
		l.unread[r.ID] = true
	}
}

func (l *revocationList) allUnread() []string {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return slices.Collect(maps.Keys(l.unread))
}

// distrust makes all of them unread, and returns them.
func (l *revocationList) distrust() []string {
	l.mu.Lock()
	for id := range l.expiries.ids() {
		l.unread[id] = true
	}
	l.mu.Unlock()
	return l.allUnread()
}

// stillUnread returns those of ids that are unread and live.
func (l *revocationList) stillUnread(ids []string, now int64) (lost []store.Revocation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, id := range ids {
		if expires, _ := l.expiries.get(id); expires < now {
			delete(l.unread, id)
		} else if l.unread[id] {
			lost = append(lost, store.Revocation{ID: id, Expires: expires})
		}
	}
	return lost
}

func (l *revocationList) sweep(before int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.endings, func(_ string, e ending) bool { return e.expires < before })
	l.dropped = max(l.dropped, l.expiries.sweep(before))
}
