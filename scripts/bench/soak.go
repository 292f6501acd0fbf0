//go:build unix

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// soak runs the first case at full load, and samples memory six times a minute.
func (b *bench) soak() (goals []goal) {
	fmt.Printf("\n%-22s %10s %8s %8s %8s %9s\n", "soak, by minute", "a second", "p50 ms", "p99 ms", "CPU µs", "most MiB")
	b.with(cases[0], issuer, func(t *target, load load) {
		var most []float64
		for minute := range b.minutes {
			var spans []result
			high := 0.0
			for range 6 {
				spans = append(spans, load(10*time.Second))
				high = max(high, t.memory("VmRSS"))
				check(os.Truncate(filepath.Join(t.dir, "log"), 0))
			}
			m := median(spans)
			m.peak, most = high, append(most, high)
			m.print(fmt.Sprint(minute + 1))
		}
		growth := slices.Max(most)/most[0] - 1
		goals = report([]goal{{fmt.Sprintf("memory grew %.1f%% after the first minute, goal under 10%%", 100*growth), growth < 0.1}})
	})
	return goals
}
