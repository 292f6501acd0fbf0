package testenv

import (
	_ "embed"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
)

//go:embed vectors.json
var passwordVectors []byte

// Vectors decodes one section of the password schemes' known answers.
func Vectors[T any](t testing.TB, section string) (v T) {
	t.Helper()
	var all map[string]json.RawMessage
	Check(t, json.Unmarshal(passwordVectors, &all))
	Check(t, json.Unmarshal(all[section], &v))
	return v
}

// A Vector is one claim or header of docs/vectors.json.
type Vector struct {
	Name, Version, Header, Hash string
	Host, Unus, URL, JSON       string
	Now                         int64
	Rounds                      int
	Code                        string
}

// PublishedVectors is docs/vectors.json.
type PublishedVectors struct {
	Drafts []struct {
		Version   string
		URLMember string `json:"url_member"`
		UnusBytes int    `json:"unus_bytes"`
		HasRounds bool   `json:"has_rounds"`
		Salt      []byte
	}
	Verifier struct {
		Host, Range string
		Now         int64
		ClockSkew   int `json:"clock_skew"`
		MinRounds   int `json:"min_rounds"`
		MaxRounds   int `json:"max_rounds"`
	}
	Claims, Accept, Refuse []Vector
}

// ReadVectors returns the published vectors.
func ReadVectors(t testing.TB) (v PublishedVectors) {
	t.Helper()
	Check(t, json.Unmarshal(Must(os.ReadFile(filepath.Join(Root(), "docs", "vectors.json"))), &v))
	if len(v.Drafts) != 4 || len(v.Claims) == 0 || len(v.Accept) == 0 || len(v.Refuse) == 0 {
		t.Fatal("vectors are missing")
	}
	return v
}
