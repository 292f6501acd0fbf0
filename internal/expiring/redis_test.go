package expiring

import (
	"errors"
	"os"
	"testing"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
	"github.com/hashback/hashback/pkg/hashback"
)

func connect(t *testing.T, url string, clock *Clock) *Redis {
	r := Must(OpenRedis(url, "issuer.example", 10*time.Second, clock.Now))
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func replayNode(t *testing.T, url string, clock *Clock, m Marks) hashback.ReplayStore {
	s := connect(t, url, clock).Replay(ReplaySpec{Name: "spent", Size: 3, Horizon: 20 * time.Second, Marks: m})
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestLostValuesAreHeldOff(t *testing.T) {
	for name, lose := range map[string]func(*testing.T, *RedisServer){
		"flushed":          func(t *testing.T, r *RedisServer) { Check(t, r.Client.FlushAll(t.Context()).Err()) },
		"from an old copy": func(t *testing.T, r *RedisServer) { r.Stop(os.Kill); r.Start(t) },
	} {
		t.Run(name, func(t *testing.T) {
			ctx, clock, server, durable := t.Context(), NewClock(), StartRedis(t), &marks{}
			running, until := replayNode(t, server.URL, clock, durable), clock.Now().Add(20*time.Second)
			Must(running.Spend(ctx, [16]byte{1}, until)) // A first start has no hold-off.
			Check(t, server.Client.Save(ctx).Err())
			Must(running.Spend(ctx, [16]byte{2}, until))
			lose(t, server)
			// A node that starts after the loss must notice it too.
			for _, node := range []hashback.ReplayStore{replayNode(t, server.URL, clock, durable), running} {
				Eventually(t, "the hold-off", func() bool {
					first, err := node.Spend(ctx, [16]byte{2}, until)
					if first {
						t.Fatal("a value was spent twice")
					}
					return errors.Is(err, ErrInDoubt)
				})
			}
			if !Must(running.Spend(ctx, [16]byte{3}, until.Add(time.Second))) {
				t.Error("a value from after the loss is refused")
			}
		})
	}
}

func TestLagHidesOnlyOtherNodesWritesBriefly(t *testing.T) {
	ctx, clock, url := t.Context(), NewClock(), StartRedis(t).URL
	spec := Spec{Name: "a", Size: 10, Lag: time.Second}
	here, there := connect(t, url, clock).Table(spec), connect(t, url, clock).Table(spec)
	before := Must(here.Get(ctx, "k")) + Must(there.Get(ctx, "k"))
	Must(Add(ctx, here, "k", "v", time.Minute))
	own, early := Must(here.Get(ctx, "k")), Must(there.Get(ctx, "k"))
	clock.Advance(time.Second)
	if late := Must(there.Get(ctx, "k")); before != "" || own != "v" || early != "" || late != "v" {
		t.Errorf("read %q, %q, %q, %q", before, own, early, late)
	}
}
