package pwh

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"

	. "github.com/hashback/hashback/internal/testenv"
)

func TestVectors(t *testing.T) {
	var names []string
	for _, v := range Vectors[[]struct {
		Service, Scheme, Username, Password string
		Salt                                string `json:"salt_hex"`
		Hash                                []byte
	}](t, "pwh") {
		names = append(names, v.Scheme)
		if hex.EncodeToString(Salt(v.Scheme, v.Service, v.Username)) != v.Salt || !slices.Equal(Must(Prove(v.Scheme, v.Service, v.Username, v.Password)).Hash, v.Hash) {
			t.Error(v.Scheme)
		}
	}
	if !slices.Equal(names, ClientSchemes) {
		t.Error(names)
	}
}

func TestASchemeHasOneSpelling(t *testing.T) {
	for _, name := range []string{"", "md5", "pbkdf2-sha256:i=01000", "pbkdf2-sha256:i=+1", "pbkdf2-sha256:i=0", "pbkdf2-sha256:i=1000 ",
		"argon2id:t=3,m=131072,p=1", "scrypt:n=1000,r=8,p=1"} {
		if _, err := Parse(name); err == nil {
			t.Errorf("%q is read", name)
		}
	}
}

func TestServerSchemeIsUpgradedAndNeverCostly(t *testing.T) {
	s := &Server{Params: Params{Supported: ClientSchemes}, ServerScheme: DefaultServerScheme}
	proof := Proof{ClientSchemes[0], make([]byte, 32)}
	stored := Must(s.Store(proof))
	s.ServerScheme = "argon2id:m=64,t=1,p=1"
	v := Must(s.Check(stored, "", proof, Proof{}))
	if again := Must(s.Check(v.Replace, "", proof, Proof{})); v.Changed || !strings.Contains(v.Replace, s.ServerScheme) || again != (Verdict{Result: OK}) {
		t.Errorf("got %+v, then %+v", v, again)
	}
	if _, err := s.Check(strings.Replace(stored, "i=1000", "i=1000000", 1), "", proof, Proof{}); err == nil {
		t.Error("a costly server scheme was run")
	}
}

func TestDecoysAreStableAndMixedLikeRealAccounts(t *testing.T) {
	decoys := func(secret string, accounts map[string]int) (all string) {
		for i := range 1000 {
			all += (&Server{Secret: []byte(secret)}).Decoy(fmt.Sprint(i), accounts)
		}
		return all
	}
	mixed := decoys("k", map[string]int{"a": 9, "b": 1})
	if n := strings.Count(mixed, "b"); n < 70 || n > 130 || strings.Trim(decoys("k", map[string]int{"a": 3}), "a") != "" {
		t.Errorf("%d in 1,000 have the rare scheme", n)
	}
	if mixed != decoys("k", map[string]int{"a": 90, "b": 10}) || mixed == decoys("other", map[string]int{"a": 9, "b": 1}) {
		t.Error("decoys depend on more than the secret and the mix")
	}
}
