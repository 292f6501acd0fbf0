package pwh

import (
	"bytes"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"slices"

	"github.com/hashback/hashback/internal/scheme"
)

// The results of a login.
const (
	OK            = "OK"
	WrongPassword = "WRONG_PASSWORD"
	WrongScheme   = "WRONG_SCHEME"
)

// Params is the reply of /params.
type Params struct {
	Service   string   `json:"service"`
	Preferred string   `json:"preferred"`
	Supported []string `json:"supported"`
}

// A Proof is a client's hash under one scheme.
type Proof struct {
	Scheme string
	Hash   []byte
}

// A record is what the server stores, as JSON.
type record struct {
	ClientScheme string `json:"client_scheme"`
	ServerScheme string `json:"server_scheme"`
	Salt         []byte `json:"salt"`
	Hash         []byte `json:"hash"`
}

func (r record) hash(p Proof) ([]byte, error) {
	s, err := Parse(r.ServerScheme)
	if err != nil || !s.Fast() {
		return nil, errors.New("pwh: a stored server scheme is unknown or too costly")
	}
	return s.family.hash(p.Hash, r.Salt, s.numbers)
}

// A Server judges logins. It keeps nothing.
type Server struct {
	Params
	ServerScheme string
	Secret       scheme.Secret
}

// Store returns what to keep for a proof, with a fresh salt.
func (s *Server) Store(p Proof) (string, error) {
	r := record{ClientScheme: p.Scheme, ServerScheme: s.ServerScheme, Salt: scheme.Random(32)}
	var err error
	if r.Hash, err = r.hash(p); err != nil {
		return "", err
	}
	text, err := json.Marshal(r)
	return string(text), err
}

// read makes up a record for an unknown name. Its scheme is the supported one
// with the highest keyed hash, so it stays put when others are added or removed.
func (s *Server) read(name, stored string) (r record, err error) {
	r = record{ServerScheme: s.ServerScheme, Salt: make([]byte, 32), ClientScheme: slices.MaxFunc(s.Supported, func(a, b string) int {
		return bytes.Compare(s.Secret.Sum("pwh", a, name), s.Secret.Sum("pwh", b, name))
	})}
	if stored != "" {
		err = json.Unmarshal([]byte(stored), &r)
	}
	return r, err
}

// A Verdict is the outcome of a login.
type Verdict struct {
	Result       string
	ClientScheme string
	// Replace, if set, is to be stored in one compare-and-swap.
	Replace string
	// Changed says that Replace is for the new proof, which may be of another password.
	Changed bool
}

// Check judges a login against stored, which is empty for an unknown name. old
// may be zero. If it is for a scheme that the account has left, another login
// has migrated it, and p is judged alone.
func (s *Server) Check(name, stored string, p, old Proof) (v Verdict, err error) {
	r, err := s.read(name, stored)
	if err != nil {
		return v, err
	}
	judged, migrating := p, old.Scheme == r.ClientScheme
	if migrating {
		judged = old
	}
	if judged.Scheme != r.ClientScheme {
		return Verdict{Result: WrongScheme, ClientScheme: r.ClientScheme}, nil
	}
	hash, err := r.hash(judged)
	if err != nil || subtle.ConstantTimeCompare(hash, r.Hash) != 1 {
		return Verdict{Result: WrongPassword}, err
	}
	v = Verdict{Result: OK, Changed: migrating}
	if migrating || r.ServerScheme != s.ServerScheme {
		v.Replace, err = s.Store(p)
	}
	return v, err
}
