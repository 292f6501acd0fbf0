// Caller is the hashback command under its first name. In bash, a builtin hides that name.
package main

import (
	"os"

	"github.com/hashback/hashback/caller/internal/command"
)

func main() { os.Exit(command.Main("caller")) }
