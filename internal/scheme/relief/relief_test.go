package relief

import (
	"encoding/hex"
	"slices"
	"testing"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"

	. "github.com/hashback/hashback/internal/testenv"
)

func TestVectors(t *testing.T) {
	a := Vectors[[]struct {
		Password string
		Salt     string `json:"salt_hex"`
		Hash     string `json:"hash_hex"`
		Memory   uint32 `json:"memory_kib"`
		T        uint32
		P        uint8
	}](t, "argon2id")[0]
	if hex.EncodeToString(argon2.IDKey([]byte(a.Password), Must(hex.DecodeString(a.Salt)), a.T, a.Memory, a.P, 16)) != a.Hash {
		t.Error("argon2id")
	}
	for _, v := range Vectors[[]struct {
		Service, Username, Password string
		Salt                        string `json:"salt_hex"`
		Stored                      string `json:"stored_by_libsodium"`
		Hash                        []byte
	}](t, "relief") {
		p := Moderate(v.Service)
		if hex.EncodeToString(p.Salt(v.Username)) != v.Salt || !slices.Equal(p.Hash(norm.NFD.String(v.Username), norm.NFD.String(v.Password)), v.Hash) {
			t.Errorf("%s: the client's hash", v.Username)
		}
		if !Verify(v.Stored, v.Hash) || !Verify(Store(v.Hash), v.Hash) || Verify(v.Stored, make([]byte, 32)) || Verify("", v.Hash) {
			t.Errorf("%s: the stored value", v.Username)
		}
	}
}
