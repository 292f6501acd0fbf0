package expiring

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
	. "github.com/hashback/hashback/internal/testenv/stores"
	"github.com/hashback/hashback/pkg/hashback"
)

// A ledger is in memory, and can be made to fail.
type ledger struct {
	holders sync.Map
	down    atomic.Bool
}

var errDown = errors.New("the database is down")

func (l *ledger) Holder(_ context.Context, name string) (string, bool, error) {
	if l.down.Load() {
		return "", false, errDown
	}
	holder, used := l.holders.Load(name)
	text, _ := holder.(string)
	return text, used, nil
}

func (l *ledger) SetHolder(_ context.Context, name, holder string) error {
	if l.down.Load() {
		return errDown
	}
	l.holders.Store(name, holder)
	return nil
}

var spentSpec = ReplaySpec{Name: "spent", Size: 3, Life: 10 * time.Second, Horizon: 20 * time.Second}

// winners counts the calls, out of n at once, that return true.
func winners(n int, try func() bool) (won int) {
	for _, ok := range AtOnce(n, func(int) bool { return try() }) {
		if ok {
			won++
		}
	}
	return won
}

func TestTableConformance(t *testing.T) {
	for name, open := range map[string]func(*testing.T, *Clock) Tables{
		"memory": func(_ *testing.T, clock *Clock) Tables { return Memory(clock.Now) },
		"redis":  func(t *testing.T, clock *Clock) Tables { return connect(t, StartRedis(t).URL, clock).Table },
	} {
		t.Run(name, func(t *testing.T) {
			ctx, clock := t.Context(), NewClock()
			tables := open(t, clock)
			holds := func(table Table, key, want string) {
				t.Helper()
				if got := Must(table.Get(ctx, key)); got != want {
					t.Errorf("%q holds %q, want %q", key, got, want)
				}
			}

			// Values are any bytes, are swapped only for the right old one, and expire on time.
			table, odd := tables(Spec{Name: "a", Size: 100}), "1 \x00\xff\n"
			if !Must(Add(ctx, table, odd, odd, time.Second)) || Must(Add(ctx, table, odd, "x", time.Hour)) {
				t.Error("Add")
			}
			if found := Must(table.Swap(ctx, odd, "wrong", "", 0)); found != odd {
				t.Errorf("Swap found %q", found)
			}
			holds(tables(Spec{Name: "other", Size: 1}), odd, "")
			clock.Advance(999 * time.Millisecond)
			holds(table, odd, odd)
			clock.Advance(time.Millisecond)
			holds(table, odd, "")
			if Must(Take(ctx, table, odd)) != "" {
				t.Error("an expired value was taken")
			}

			// Add, Take and Update are atomic.
			if n := winners(30, func() bool { return Must(Add(ctx, table, "k", "v", time.Minute)) }); n != 1 {
				t.Errorf("%d added", n)
			}
			if n := winners(30, func() bool { return Must(Take(ctx, table, "k")) == "v" }); n != 1 {
				t.Errorf("%d took", n)
			}
			winners(30, func() bool {
				return Update(ctx, table, "n", func(old string) (string, time.Duration) {
					n, _ := strconv.Atoi(old)
					return strconv.Itoa(n + 1), time.Minute
				}) == nil
			})
			holds(table, "n", "30")

			// A full table evicts its oldest or refuses, and has room again after expiry.
			evicting, refusing := tables(Spec{Name: "e", Size: 3, Evict: true}), tables(Spec{Name: "r", Size: 3})
			for i := range 4 {
				clock.Advance(time.Second)
				Must(Add(ctx, evicting, fmt.Sprint(i), "v", time.Minute))
				if _, err := Add(ctx, refusing, fmt.Sprint(i), "v", time.Minute); errors.Is(err, ErrFull) != (i == 3) {
					t.Errorf("entry %d: %v", i, err)
				}
			}
			holds(evicting, "0", "")
			holds(evicting, "1", "v")
			Must(refusing.Swap(ctx, "0", "v", "changed", time.Minute))
			holds(refusing, "0", "changed")
			clock.Advance(time.Minute)
			Must(Add(ctx, refusing, "later", "v", time.Minute))
		})
	}
}

func TestReplayStoreConformance(t *testing.T) {
	for name, open := range map[string]func(*testing.T, *Clock) hashback.ReplayStore{
		"memory": func(_ *testing.T, clock *Clock) hashback.ReplayStore {
			return hashback.NewMemoryReplayStore(3, clock.Now)
		},
		"journal": func(t *testing.T, clock *Clock) hashback.ReplayStore {
			return openJournal(t, filepath.Join(t.TempDir(), "spent"), 3, clock, &ledger{})
		},
		"redis": func(t *testing.T, clock *Clock) hashback.ReplayStore {
			return replayNode(t, StartRedis(t).URL, clock, &ledger{})
		},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, clock := t.Context(), NewClock()
			store, until := open(t, clock), clock.Now().Add(10*time.Second)
			if Must(store.Seen(ctx, [16]byte{1}, until)) {
				t.Error("a new value is spent")
			}
			if n := winners(50, func() bool { return Must(store.Spend(ctx, [16]byte{1}, until)) }); n != 1 {
				t.Errorf("%d spent one value", n)
			}
			Must(store.Spend(ctx, [16]byte{2}, until))
			Must(store.Spend(ctx, [16]byte{3}, until))
			clock.Set(until)
			if first, err := store.Spend(ctx, [16]byte{4}, until); first || err == nil {
				t.Error("a full store took more")
			}
			if !Must(store.Seen(ctx, [16]byte{1}, until)) {
				t.Error("a live value was forgotten")
			}
			clock.Advance(2 * time.Second)
			if later := until.Add(10 * time.Second); Must(store.Seen(ctx, [16]byte{1}, later)) || !Must(store.Spend(ctx, [16]byte{4}, later)) {
				t.Error("expired values still count")
			}

			// No change of the date, even of every clock at once, makes a value new again.
			right := clock.Now()
			clock.Advance(2 * time.Hour)
			Must(store.Spend(ctx, [16]byte{5}, clock.Now().Add(time.Second)))
			clock.Set(right)
			if first, _ := store.Spend(ctx, [16]byte{4}, until.Add(10*time.Second)); first {
				t.Error("a value was spent again after the clock had been ahead")
			}
			for i := range 10 {
				clock.Advance(time.Minute)
				Must(store.Spend(ctx, [16]byte{6, byte(i)}, clock.Now().Add(time.Second)))
			}
		})
	}
}
