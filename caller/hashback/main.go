// Hashback proves its identity to HashBack issuers, and gets their tokens.
package main

import (
	"os"

	"github.com/hashback/hashback/caller/internal/command"
)

func main() { os.Exit(command.Main("hashback")) }
