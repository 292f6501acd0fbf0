package hashback

import (
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strings"
)

// A Draft is a version of the protocol, spelt as in a claim's Version member.
type Draft string

// The drafts, oldest first.
const (
	DraftBase Draft = "BILLPG-DRAFT-4-0"
	Draft40   Draft = "BILLPG_DRAFT_4.0"
	Draft41   Draft = "BILLPG_DRAFT_4.1"
	Draft42   Draft = "BILLPG_DRAFT_4.2"
)

// A recipe is all that differs between drafts.
type recipe struct {
	draft     Draft
	short     string
	urlMember string
	unusBytes int
	rounds    bool // PBKDF2 with a Rounds member, else one SHA-256
	salt      []byte
	textPlain bool // the hash file's Content-Type is checked
}

var (
	saltA, _ = base64.StdEncoding.DecodeString("cdpiCQall50uHOUQQltbSJb2RVPY6xXvouWLowZJr8k=")
	saltB, _ = base64.StdEncoding.DecodeString("MGrvPY28enVH8lmkmlksLxQqIvX65oseOPAoqCO4XPw=")

	recipes = []*recipe{
		{DraftBase, "4-0", "VerifyUrl", 32, true, saltA, true},
		{Draft40, "4.0", "Verify", 16, true, saltA, true},
		{Draft41, "4.1", "Verify", 16, false, saltA, true},
		{Draft42, "4.2", "Verify", 16, false, saltB, false},
	}
)

// Drafts returns every draft that this package speaks, oldest first.
func Drafts() []Draft {
	all := make([]Draft, len(recipes))
	for i, r := range recipes {
		all[i] = r.draft
	}
	return all
}

// ParseDraft reads a draft's name as a person would type it: in full, in any
// case, or as "4-0", "4.0", "4.1" or "4.2".
func ParseDraft(name string) (Draft, error) {
	for _, r := range recipes {
		if name == r.short || strings.EqualFold(name, string(r.draft)) {
			return r.draft, nil
		}
	}
	return "", fmt.Errorf("%q is not a draft; use one of %s", name, joinDrafts(Drafts(), ", "))
}

// recipe returns nil for an unknown draft.
func (d Draft) recipe() *recipe {
	for _, r := range recipes {
		if r.draft == d {
			return r
		}
	}
	return nil
}

func (r *recipe) hash(claim []byte, rounds int) [32]byte {
	if !r.rounds {
		return sha256.Sum256(append(append(make([]byte, 0, 512), r.salt...), claim...))
	}
	key, err := pbkdf2.Key(sha256.New, string(claim), r.salt, rounds, 32)
	if err != nil {
		panic(err) // Only a short salt or an absurd key length fails, and both are fixed.
	}
	return [32]byte(key)
}

func joinDrafts(drafts []Draft, separator string) string {
	names := make([]string, len(drafts))
	for i, d := range drafts {
		names[i] = string(d)
	}
	return strings.Join(names, separator)
}
