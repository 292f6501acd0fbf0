//go:build unix

package main

import (
	"fmt"
	"time"
)

// A benchCase compares a subject with a reference under one load.
type benchCase struct {
	name               string
	connections, sites int
	delay              time.Duration // before a site answers
	cold               bool          // no connection or TLS session is reused
	subject, reference side
	goals              func(subject, reference result) []goal
}

// A side is a server, and what is sent to it.
type side struct {
	label    string
	baseline bool
	tuned    bool
	redis    bool
	partners int
	stored   bool                // the partners are in the database, not the file
	step     func(*worker) error // default: a whole exchange
}

type goal struct {
	text string
	met  bool
}

func rateAtLeast(ratio float64, s, r result) goal {
	return goal{fmt.Sprintf("rate ratio %.2f, goal %.2f or more", s.rate/r.rate, ratio), s.rate/r.rate >= ratio}
}

var (
	issuer   = side{label: "issuer"}
	baseline = side{label: "baseline", baseline: true}
)

func rateGoal(ratio float64) func(s, r result) []goal {
	return func(s, r result) []goal { return []goal{rateAtLeast(ratio, s, r)} }
}

func manyPartnersGoals(s, r result) []goal {
	return []goal{rateAtLeast(0.95, s, r), {fmt.Sprintf("started in %.2f s, goal under 3", s.startup), s.startup < 3}}
}

var cases = []benchCase{
	{name: "exchange", connections: 32, subject: issuer, reference: baseline, goals: func(s, r result) []goal {
		return []goal{rateAtLeast(0.90, s, r), {fmt.Sprintf("peak %.0f MiB, goal under 64", s.peak), s.peak < 64}}
	}},
	{name: "tuned", connections: 32, subject: issuer, reference: side{label: "tuned baseline", baseline: true, tuned: true}, goals: func(s, r result) []goal {
		return []goal{{fmt.Sprintf("rate ratio %.2f, with no goal", s.rate/r.rate), true}}
	}},
	{name: "cold", connections: 32, cold: true, subject: issuer, reference: baseline, goals: rateGoal(0.90)},
	{name: "redis", connections: 32, subject: side{label: "in Redis", redis: true}, reference: side{label: "in memory"}, goals: rateGoal(0.70)},
	{name: "in-flight", connections: 1000, sites: 100, delay: 100 * time.Millisecond,
		subject: side{label: "issuer", partners: 100}, reference: side{label: "baseline", baseline: true, partners: 100}, goals: rateGoal(0.85)},
	{name: "partners", connections: 32, subject: side{label: "100,000", partners: 100_000}, reference: side{label: "10"}, goals: manyPartnersGoals},
	{name: "stored-partners", connections: 32, subject: side{label: "100,000", partners: 100_000, stored: true}, reference: side{label: "10", stored: true},
		goals: func(s, r result) []goal {
			// To read a partner takes several allocations, so reading all would be far over the goal.
			return append(manyPartnersGoals(s, r),
				goal{fmt.Sprintf("adding one took the server %.0f allocations (%.0f with 10), goal under 50,000", s.addAllocations, r.addAllocations), s.addAllocations < 50_000},
				goal{fmt.Sprintf("it had a token %.2f s after the command began (%.2f with 10), goal under 1", s.addSeconds, r.addSeconds), s.addSeconds < 1})
		}},
	{name: "forged", connections: 32, subject: side{label: "refusal", step: (*worker).forge}, reference: side{label: "exchange"}, goals: func(s, r result) []goal {
		return []goal{{fmt.Sprintf("CPU ratio %.2f, goal under 0.40", s.cpu/r.cpu), s.cpu/r.cpu < 0.40}}
	}},
	{name: "forward-auth", connections: 32, subject: side{label: "issuer", step: (*worker).forwardAuth},
		reference: side{label: "bare handler", baseline: true, step: (*worker).forwardAuth}, goals: rateGoal(0.80)},
}
