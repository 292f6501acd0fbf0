//go:build unix

// Bench measures the issuer against a bare server. scripts/bench.sh runs it.
package main

import (
	"cmp"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
)

type bench struct {
	dir, caFile, pairFile string
	runs, minutes, count  int
	profile               string
	span                  time.Duration
}

func main() {
	if len(os.Args) == 5 && os.Args[1] == baseline {
		serveBaseline(os.Args[2], os.Args[3], os.Args[4])
	}
	var b bench
	flag.StringVar(&b.dir, "dir", "", "the folder that holds the programs")
	flag.IntVar(&b.runs, "runs", 6, "runs of each side, interleaved")
	flag.DurationVar(&b.span, "time", 4*time.Second, "length of a run")
	flag.IntVar(&b.minutes, "minutes", 10, "length of the soak")
	flag.IntVar(&b.count, "count", 10_000, "exchanges in the rough case")
	flag.StringVar(&b.profile, "profile", "", "write each case's CPU profile in this folder and count its allocations, in place of comparing")
	only := flag.String("cases", "", "some of exchange,oauth,broker,revocations,stored-partners,own-claims,released,cold,redis,in-flight,partners,forged,forward-auth,rough,soak; default: all")
	flag.Parse()
	debug.SetGCPercent(800) // The less CPU the load takes, the more the servers' differences show.
	b.caFile, b.pairFile = filepath.Join(b.dir, "ca.pem"), filepath.Join(b.dir, "pair.pem")
	check(os.WriteFile(b.caFile, CA.PEM(), 0o600))
	check(CA.IssueFile(b.pairFile, "issuer.localhost"))

	fmt.Printf("%s, %d cores shared with the load\n", runtime.Version(), runtime.NumCPU())
	var goals []goal
	wanted := func(name string) bool { return *only == "" || slices.Contains(strings.Split(*only, ","), name) }
	for _, c := range cases {
		if wanted(c.name) && b.profile != "" {
			b.writeProfile(c)
		} else if wanted(c.name) {
			goals = append(goals, b.compare(c)...)
		}
	}
	if b.profile != "" {
		return
	}
	if wanted("rough") && b.count > 0 {
		goals = append(goals, b.rough()...)
	}
	if wanted("soak") && b.minutes > 0 {
		goals = append(goals, b.soak()...)
	}
	if len(goals) == 0 || slices.ContainsFunc(goals, func(g goal) bool { return !g.met }) {
		fmt.Println("\nA goal was missed, or no case has that name.")
		os.Exit(1)
	}
}

func (b *bench) compare(c benchCase) []goal {
	sides := [2]side{c.subject, c.reference}
	var results [2][]result
	for run := range b.runs {
		first, second := run%2, 1-run%2 // The sides take turns to start first.
		b.with(c, sides[first], func(one *target, loadOne load) {
			b.with(c, sides[second], func(other *target, loadOther load) {
				turns := 1 // With slow sites, a short turn would be all start and finish.
				if c.delay == 0 {
					turns = max(int(b.span/turn), 1)
				}
				got := alternate([2]*target{one, other}, [2]load{loadOne, loadOther}, c.warmUp(), b.span, turns)
				got[0].ratio, got[1].ratio = got[0].rate/got[1].rate, got[1].rate/got[0].rate
				results[first], results[second] = append(results[first], got[0]), append(results[second], got[1])
			})
		})
	}
	fmt.Printf("\n%-22s %10s %8s %8s %8s %9s  (medians of %d runs of %s)\n", c.name, "a second", "p50 ms", "p99 ms", "CPU µs", "peak MiB", b.runs, b.span)
	var medians [2]result
	for i, all := range results {
		medians[i] = median(all)
		medians[i].print(sides[i].label)
	}
	byRatio := func(a, b result) int { return cmp.Compare(a.ratio, b.ratio) }
	fmt.Printf("  the runs' ratios are from %.3f to %.3f\n", slices.MinFunc(results[0], byRatio).ratio, slices.MaxFunc(results[0], byRatio).ratio)
	return report(c.goals(medians[0], medians[1]))
}

func (r result) print(label string) {
	fmt.Printf("  %-20s %10.0f %8.2f %8.2f %8.1f %9.1f\n", label, r.rate, r.p50, r.p99, r.cpu, r.peak)
}

func (b *bench) writeProfile(c benchCase) {
	b.with(c, c.subject, func(t *target, load load) {
		load(c.warmUp())
		var wg sync.WaitGroup
		var served result
		before := t.allocations()
		wg.Go(func() { served = load(b.span) })
		resp := Must(http.Get(fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%.0f", Loopback(t.port+1), b.span.Seconds())))
		check(os.WriteFile(filepath.Join(b.profile, c.name+".prof"), Must(io.ReadAll(resp.Body)), 0o644))
		check(resp.Body.Close())
		wg.Wait()
		fmt.Printf("%s: %.0f allocations a request\n", c.name, (t.allocations()-before)/float64(len(served.latencies)))
	})
}

// with starts a side's server, its partners' sites and its clients for one use.
func (b *bench) with(c benchCase, s side, use func(t *target, load load)) {
	sites := startSites(c)
	defer func() { _ = sites.server.Close() }()
	t := b.start(s, sites)
	defer t.stop()
	origin := fmt.Sprintf("https://issuer.localhost:%d", t.port)
	if s.plain {
		origin = "http://" + Loopback(t.port)
	}
	workers := make([]*worker, cmp.Or(c.connections, 32))
	for i := range workers {
		transport := Transport("127.0.0.1")
		transport.DisableKeepAlives = c.cold
		defer transport.CloseIdleConnections()
		workers[i] = &worker{transport: transport, origin: origin, sites: sites, partners: cmp.Or(s.partners, 10)}
	}
	if s.stored {
		t.addPartner(workers[0])
	}
	if s.step == nil {
		s.step = (*worker).exchange
	}
	use(t, func(span time.Duration) result { return drive(t, workers, s.step, span) })
}

func report(goals []goal) []goal {
	for _, g := range goals {
		fmt.Printf("  %s: %s\n", map[bool]string{true: "met", false: "MISSED"}[g.met], g.text)
	}
	return goals
}

func median(all []result) result {
	of := func(figure func(result) float64) float64 {
		slices.SortFunc(all, func(a, b result) int { return cmp.Compare(figure(a), figure(b)) })
		return (figure(all[len(all)/2]) + figure(all[(len(all)-1)/2])) / 2
	}
	return result{
		ratio: of(func(r result) float64 { return r.ratio }),
		rate:  of(func(r result) float64 { return r.rate }), cpu: of(func(r result) float64 { return r.cpu }),
		p50: of(func(r result) float64 { return r.p50 }), p99: of(func(r result) float64 { return r.p99 }),
		peak: of(func(r result) float64 { return r.peak }), startup: of(func(r result) float64 { return r.startup }),
		addAllocations: of(func(r result) float64 { return r.addAllocations }), addSeconds: of(func(r result) float64 { return r.addSeconds }),
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
