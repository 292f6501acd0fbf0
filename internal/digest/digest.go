// Package digest turns text into a map key that has one size and no pointer.
package digest

import "crypto/sha256"

// A Key stands for a text. A stranger cannot find another text with the same Key.
type Key [16]byte

// Of returns the Key of a text.
func Of(text string) Key {
	sum := sha256.Sum256([]byte(text))
	return Key(sum[:])
}
