package command

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hashback/hashback/caller/internal/settings"
	"github.com/hashback/hashback/internal/cli"
)

// configFlags adds --config and --dev, and returns what loads the configuration.
func configFlags(cmd *cobra.Command) func() (*settings.Caller, error) {
	return cli.ConfigFlags(cmd, settings.Dev, settings.Load)
}

func checkConfigCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "check-config", Short: "Check a configuration without starting", Args: cobra.NoArgs}
	load := configFlags(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		cfg, err := load()
		if err == nil {
			fmt.Printf("ok: %s, public = %t, issuers: %d\n", cmp.Or(cfg.Publish.Range, cfg.Range()), cfg.Public.Enabled, len(cfg.Issuers))
		}
		return err
	}
	return cmd
}
