//go:build unix

package main

import (
	"fmt"
	"time"
)

// A benchCase compares a subject with a reference under one load.
type benchCase struct {
	name               string
	connections, sites int           // default: 32 and 1
	delay              time.Duration // before a site answers
	cold               bool          // no connection or TLS session is reused
	subject, reference side
	goals              func(subject, reference result) []goal
}

// warmUp is longer with slow sites, which need more connections.
func (c benchCase) warmUp() time.Duration { return time.Second + 40*c.delay }

// A side is a server, and what is sent to it.
type side struct {
	label       string
	program     string // default: issuer
	redis       bool
	partners    int
	stored      bool // the partners are in the database, not the file
	ownClaims   bool // each stored partner has a claim that no other has
	revocations int
	plain       bool                // HTTP with no TLS
	step        func(*worker) error // default: a whole exchange
}

type goal struct {
	text string
	met  bool
}

func rateAtLeast(ratio float64, s result) goal {
	return goal{fmt.Sprintf("rate ratio %.3f, goal %.2f or more", s.ratio, ratio), s.ratio >= ratio}
}

// The programs that a side can be, besides today's issuer.
const (
	baseline = "baseline"
	released = "released-issuer"
	broker   = "hashback"
)

var issuer = side{label: "issuer"}

// againstRelease completes a case in which today's issuer must be no slower than the released one.
func againstRelease(c benchCase) benchCase {
	c.reference, c.goals = c.subject, rateGoal(1)
	c.subject.label, c.reference.label, c.reference.program = "today", "released", released
	return c
}

func rateGoal(ratio float64) func(s, r result) []goal {
	return func(s, _ result) []goal { return []goal{rateAtLeast(ratio, s)} }
}

var cases = []benchCase{
	{name: "exchange", subject: issuer, reference: side{label: "baseline", program: baseline}, goals: func(s, _ result) []goal {
		return []goal{rateAtLeast(0.85, s), {fmt.Sprintf("peak %.0f MiB, goal under 64", s.peak), s.peak < 64}}
	}},
	{name: "oauth", subject: side{label: "OAuth's form", step: (*worker).oauth}, reference: side{label: "plain form"}, goals: rateGoal(0.95)},
	{name: "broker", subject: side{label: "broker", program: broker, plain: true, step: (*worker).askBroker},
		reference: side{label: "bare handler", program: baseline, plain: true, step: (*worker).askBroker}, goals: rateGoal(0.80)},
	{name: "revocations", subject: side{label: "1,000,000", revocations: 1_000_000, step: (*worker).forwardAuth},
		reference: side{label: "none", step: (*worker).forwardAuth}, goals: func(s, r result) []goal {
			return []goal{rateAtLeast(0.95, s), {fmt.Sprintf("started in %.2f s (%.2f with none), with no goal", s.startup, r.startup), true}}
		}},
	{name: "stored-partners", subject: side{label: "100,000", partners: 100_000, stored: true}, reference: side{label: "10", stored: true},
		goals: func(s, r result) []goal {
			return []goal{
				rateAtLeast(0.95, s),
				{fmt.Sprintf("started in %.2f s, goal under 3", s.startup), s.startup < 3},
				// To read a partner takes several allocations, so reading all would be far over the goal.
				{fmt.Sprintf("adding one took the server %.0f allocations (%.0f with 10), goal under 50,000", s.addAllocations, r.addAllocations), s.addAllocations < 50_000},
				{fmt.Sprintf("it had a token %.2f s after the command began (%.2f with 10), goal under 1", s.addSeconds, r.addSeconds), s.addSeconds < 1},
			}
		}},
	{name: "own-claims", subject: side{label: "100,000", partners: 100_000, stored: true, ownClaims: true},
		reference: side{label: "10", stored: true, ownClaims: true}, goals: func(s, _ result) []goal {
			return []goal{{fmt.Sprintf("rate ratio %.3f, and started in %.2f s, with no goal", s.ratio, s.startup), true}}
		}},
	againstRelease(benchCase{name: "released"}),
	againstRelease(benchCase{name: "cold", cold: true}),
	againstRelease(benchCase{name: "redis", subject: side{redis: true}}),
	againstRelease(benchCase{name: "in-flight", connections: 1000, sites: 100, delay: 100 * time.Millisecond, subject: side{partners: 100}}),
	againstRelease(benchCase{name: "partners", subject: side{partners: 100_000}}),
	againstRelease(benchCase{name: "forged", subject: side{step: (*worker).forge}}),
	againstRelease(benchCase{name: "forward-auth", subject: side{step: (*worker).forwardAuth}}),
}
