// Package scheme holds what the password schemes share. Each scheme's own logic,
// for both sides, is a package below this one.
package scheme

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// The schemes' names, as in a token's sub and amr.
const (
	Digest = "digest"
	Pihole = "pihole"
	Relief = "relief"
	Pwh    = "pwh"
)

// All lists the schemes.
var All = []string{Digest, Pihole, Relief, Pwh}

// Strong reports whether a scheme's stored value is slow to guess from.
func Strong(scheme string) bool { return scheme == Relief || scheme == Pwh }

// HashSize is the length of what a relief or pwh client sends.
const HashSize = 32

// Name checks an account's name, and returns it as the scheme stores it.
func Name(scheme, name string) (string, error) {
	switch {
	case strings.ContainsRune(name, utf8.RuneError):
		return "", errors.New("is not UTF-8; encode it as UTF-8")
	case strings.ContainsFunc(name, invisible):
		return "", errors.New("has a control or invisible character; remove it")
	case name != strings.TrimSpace(name): // In a header, it would read as the name without.
		return "", errors.New("starts or ends with a space; remove it")
	}
	if Strong(scheme) {
		name = norm.NFC.String(name)
	}
	if name == "" || len(name) > 128 {
		return "", errors.New("must be 1 to 128 bytes long")
	}
	return name, nil
}

// invisible spares the joiners, which some scripts need.
func invisible(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp) && !unicode.Is(unicode.Join_Control, r)
}

var fromURLSafe = strings.NewReplacer("-", "+", "_", "/")

// DecodeHash reads a client's hash in any of the four forms of base64.
func DecodeHash(text string) ([]byte, error) {
	plain := fromURLSafe.Replace(strings.TrimSuffix(text, "="))
	hash, err := base64.RawStdEncoding.Strict().DecodeString(plain)
	if err != nil || len(hash) != HashSize || len(plain) != 43 {
		return nil, errors.New("must be 32 bytes in base64: the client's hash of the password, not the password itself")
	}
	return hash, nil
}

// Random returns n random bytes.
func Random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // It never fails.
	return b
}

// A Secret is known to all nodes of one issuer, and to nobody else.
type Secret []byte

// Sum returns a keyed hash of parts, of which only the last may hold a NUL.
func (s Secret) Sum(parts ...string) []byte {
	mac := hmac.New(sha256.New, s)
	mac.Write([]byte(strings.Join(parts, "\x00")))
	return mac.Sum(nil)
}
