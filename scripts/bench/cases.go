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
	partners int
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

var cases = []benchCase{
	{name: "exchange", connections: 32, subject: issuer, reference: baseline, goals: func(s, r result) []goal {
		return []goal{rateAtLeast(0.75, s, r), {fmt.Sprintf("peak %.0f MiB, goal under 64", s.peak), s.peak < 64}}
	}},
}
