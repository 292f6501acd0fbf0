// Caller proves its identity to HashBack issuers, and gets their tokens.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/hashback/hashback/internal/cli"
)

func main() {
	root := &cobra.Command{Use: "caller", Short: "Get tokens from HashBack issuers"}
	root.AddCommand(tokenCommand(), checkCommand(), serveCommand(), checkConfigCommand(), loginCommand())
	os.Exit(cli.Main(root))
}
