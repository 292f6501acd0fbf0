package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	. "github.com/hashback/hashback/internal/testenv"
)

// A place is one database, which a test may open several times, as nodes do.
type place struct{ url, dir string }

func (p place) open(t *testing.T) *Store {
	s := Must(Open(t.Context(), p.url, p.dir))
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func onEachBackEnd(t *testing.T, test func(*testing.T, place)) {
	t.Run("sqlite", func(t *testing.T) { test(t, place{dir: filepath.Join(t.TempDir(), "a b?")}) })
	t.Run("postgres", func(t *testing.T) { test(t, place{url: Postgres(t)}) })
}

func together(n int, f func(int)) { AtOnce(n, func(i int) bool { f(i); return true }) }

func TestNodesThatStartTogetherAgree(t *testing.T) {
	onEachBackEnd(t, func(t *testing.T, p place) {
		ctx, kept := t.Context(), make([]string, 4)
		together(len(kept), func(i int) {
			s := p.open(t)
			kept[i] = Must(s.Keep(ctx, "secret", fmt.Sprint(i)))
			if err := s.UpdateKeys(ctx, func(keys []Key) ([]Key, error) {
				return append(keys, Key{ID: fmt.Sprint(i), Created: int64(len(keys)), Lifetime: 1 << 40}), nil
			}); err != nil {
				t.Error(err)
			}
		})
		s := p.open(t)
		keys := Must(s.Keys(ctx))
		if len(slices.Compact(kept)) != 1 || len(keys) != 4 || keys[3].Created != 3 || keys[3].Lifetime != 1<<40 {
			t.Errorf("kept %v, and keys %v", kept, keys)
		}
		err := s.UpdateKeys(ctx, func([]Key) ([]Key, error) { return []Key{{ID: "twice"}, {ID: "twice"}}, nil })
		if err == nil || !slices.Equal(Must(s.Keys(ctx)), keys) || Must(s.Counters(ctx)).Keys != 4 {
			t.Errorf("a failed update (%v) left its mark", err)
		}
		before := Must(s.Marked(ctx, "x"))
		if Check(t, s.Mark(ctx, "x")); before || !Must(s.Marked(ctx, "x")) {
			t.Error("marks")
		}
	})
}

func TestRevocationsAreOrderedAndBounded(t *testing.T) {
	onEachBackEnd(t, func(t *testing.T, p place) {
		ctx, s, quota := t.Context(), p.open(t), Quota{"carol", 2}
		Check(t, s.Revoke(ctx, Revocation{"a", 10}, quota, 0))
		seen := Must(s.Counters(ctx)).Revocations
		Check(t, s.Revoke(ctx, Revocation{"b", 20}, quota, 0))
		Check(t, s.Revoke(ctx, Revocation{"a", 10}, quota, 0))
		if got := Must(p.open(t).Revocations(ctx, seen)); !slices.Equal(got, []Revocation{{"b", 20}}) {
			t.Errorf("new: %v", got)
		}
		if err := s.Revoke(ctx, Revocation{"c", 20}, quota, 10); !errors.Is(err, ErrFull) {
			t.Errorf("over the quota: %v", err)
		}
		Check(t, s.Revoke(ctx, Revocation{"d", 20}, Quota{"dave", 2}, 10))
		Check(t, s.Revoke(ctx, Revocation{"c", 20}, quota, 11))
		if got := Must(s.Revocations(ctx, 0)); len(got) != 3 {
			t.Errorf("all: %v", got)
		}
	})
}

func TestNewerDatabaseIsRefusedUntouched(t *testing.T) {
	onEachBackEnd(t, func(t *testing.T, p place) {
		s := p.open(t)
		Must(s.db.Exec(`INSERT INTO hashback_migrations (version_id, is_applied) VALUES (999, true)`))
		state := func() string {
			file, _ := os.ReadFile(filepath.Join(p.dir, "issuer.db"))
			return fmt.Sprint(string(file), Must(list(t.Context(), s.db, func(v *int) []any { return []any{v} }, `SELECT version_id FROM hashback_migrations`)))
		}
		before := state()
		if _, err := Open(t.Context(), p.url, p.dir); !errors.Is(err, ErrNewer) || state() != before {
			t.Errorf("got %v", err)
		}
	})
}
