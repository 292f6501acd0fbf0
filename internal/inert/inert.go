// Package inert makes another server's words safe to show.
package inert

import (
	"strings"
	"unicode"
)

// Text returns s as one line of printable characters, cut to about limit bytes.
func Text(s string, limit int) string {
	if len(s) > limit {
		s = strings.ToValidUTF8(s[:limit], "") + "…"
	}
	return strings.Join(strings.FieldsFunc(strings.ToValidUTF8(s, "?"), func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }), " ")
}
