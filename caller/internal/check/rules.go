package check

import (
	"slices"

	"github.com/hashback/hashback/pkg/hashback"
)

// The values of Result.Level: how strongly the drafts ask for a rule.
const (
	LevelMust   = "MUST"
	LevelShould = "SHOULD"
	LevelMay    = "MAY"
	// LevelAdvice is ours alone.
	LevelAdvice = "advice"
)

var levels = []string{LevelMust, LevelShould, LevelMay, LevelAdvice}

// A basis is a rule's level and where it is written.
type basis struct{ level, source string }

var (
	ownAdvice = basis{LevelAdvice, "our own advice"}
	// noHTTPFetch is what an issuer breaks that refuses an http URL, but only after fetching it.
	noHTTPFetch = &rule{basis: ownAdvice}
	// cleanRefusal is what an issuer breaks that refuses a bad claim, but with a server error.
	cleanRefusal = &rule{basis: basis{LevelShould, "draft 4.2, Verifier Processing"}, statedIn: only42}

	onHash = basis{LevelMust, "every draft, Verification Hash Calculation and Publication"}
	onHost = basis{LevelMust, "every draft, the member Host"}
	onNow  = basis{LevelShould, "every draft, the member Now"}
	onTime = basis{LevelShould, "draft 4.2, Denial of Service Considerations"}

	only42     = []hashback.Draft{hashback.Draft42}
	withRounds = []hashback.Draft{hashback.DraftBase, hashback.Draft40}
)

type rule struct {
	name, text string
	basis
	// statedIn lists the drafts that have the rule, if not all do.
	statedIn []hashback.Draft
	test     test
}

// offClock is more than any issuer should allow.
const offClock = 4000

// The first standAlone rules need no good claim to have been accepted.
const standAlone = 2

var rules = []rule{
	{"good_claim", "A good claim is accepted.", onHash, nil, findDrafts},
	{"challenge", "A request with no credentials gets 401 and WWW-Authenticate: HashBack.", basis{LevelMay, "draft 4.2, Advertising Support"}, only42, challenge},
	{"line_ending_lf", "The hash may end in LF.", onHash, nil, acceptsEnding("\n")},
	{"line_ending_crlf", "The hash may end in CRLF.", onHash, nil, acceptsEnding("\r\n")},
	{"line_ending_cr", "The hash may end in CR.", onHash, nil, acceptsEnding("\r")},
	{"wrong_hash", "A wrong hash is refused, in each draft.", onHash, nil, wrongHash},
	{"missing_hash", "A hash that is not there is refused.", onHash, nil, refuses(hashback.CodeFetchStatus, func(t *trial) { t.body = nil })},
	{"other_host", "A claim for another Host is refused.", onHost, nil, refuses(hashback.CodeWrongHost, func(t *trial) { t.claim.Host = "another-issuer.example" })},
	{"localhost", "A claim for the Host localhost is refused.", onHost, nil, refuses(hashback.CodeWrongHost, func(t *trial) { t.claim.Host = "localhost" })},
	{"old_now", "A Now over an hour old is refused.", onNow, nil, refuses(hashback.CodeClockSkew, func(t *trial) { t.claim.Now -= offClock })},
	{"future_now", "A Now over an hour ahead is refused.", onNow, nil, refuses(hashback.CodeClockSkew, func(t *trial) { t.claim.Now += offClock })},
	{"bad_unus", "An Unus of the wrong length is refused.", basis{LevelMust, "draft 4.2, Verifier Processing"}, only42,
		refuses(hashback.CodeBadUnus, func(t *trial) { t.claim.Unus = randomBase64(8) })},
	{"replayed_unus", "An Unus is accepted only once.", basis{LevelShould, "drafts 4.1 and 4.2, the member Unus"}, []hashback.Draft{hashback.Draft41, hashback.Draft42}, replay},
	{"zero_rounds", "Rounds of 0 is refused.", basis{LevelMust, "draft 4-0, the member Rounds"}, withRounds, refusesRounds(0)},
	{"huge_rounds", "Rounds over 100,000 is refused.", basis{LevelMay, "draft 4-0, the member Rounds"}, withRounds, refusesRounds(100_001)},
	{"http_url", "An http URL is refused, and never fetched.", basis{LevelMust, "every draft, the member Verify or VerifyUrl"}, nil, httpURL},
	{"redirect", "A callback follows no redirect.", basis{LevelMust, "draft 4.2, Verification Hash Calculation and Publication"}, only42, redirect},
	{"stall", "A stalled callback is given up.", onTime, only42, givesUp(false)},
	{"drip", "A callback that gets one byte at a time is given up.", onTime, only42, givesUp(true)},
	{"good_claim_again", "A good claim is still accepted, so the refusals were no ban.", ownAdvice, nil, control},
}

// among returns the oldest of an issuer's drafts that has the rule. If none has,
// the rule is only our advice to that issuer.
func (r rule) among(accepted []hashback.Draft) (hashback.Draft, basis) {
	if len(accepted) == 0 {
		return "", r.basis
	}
	if i := slices.IndexFunc(accepted, func(d hashback.Draft) bool { return r.statedIn == nil || slices.Contains(r.statedIn, d) }); i >= 0 {
		return accepted[i], r.basis
	}
	return accepted[0], basis{LevelAdvice, ownAdvice.source + ", after " + r.source}
}
