package inert

import (
	"testing"

	"pgregory.net/rapid"
)

func TestTheShortCutForPlainTextChangesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := rapid.StringOf(rapid.RuneFrom([]rune("a~ \t\n\x1b\x7f\u009b\u202eé"))).Draw(t, "text")
		if short, long := Text(s, 1000), Text(" "+s, 1001); short != long { // A space first forces the long way.
			t.Fatalf("%q, not %q", short, long)
		}
	})
}
