// Issuer checks HashBack claims and mints JWTs.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/hashback/hashback/internal/cli"
	"github.com/hashback/hashback/issuer/internal/settings"
)

func main() {
	root := &cobra.Command{Use: "issuer", Short: "Check HashBack claims and mint JWTs"}
	root.AddCommand(serveCommand(), initCommand(), checkConfigCommand())
	os.Exit(cli.Main(root))
}

// configFlags adds --config and --dev, and returns what loads the configuration.
func configFlags(cmd *cobra.Command) func() (*settings.Issuer, error) {
	read := cli.ConfigFlags(cmd, settings.Dev)
	return func() (*settings.Issuer, error) {
		src, err := read()
		if err != nil {
			return nil, err
		}
		return settings.Load(src)
	}
}
