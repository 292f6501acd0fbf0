package cli

import (
	"cmp"
	"runtime/debug"
)

// version is set by scripts/release.sh.
var version string

// buildVersion falls back on what the go command recorded: a tag or a commit.
func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		return cmp.Or(version, info.Main.Version, "(devel)")
	}
	return cmp.Or(version, "(devel)")
}
