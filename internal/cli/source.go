package cli

import (
	"github.com/spf13/cobra"

	"github.com/hashback/hashback/internal/config"
	"github.com/hashback/hashback/internal/dev"
)

// ConfigFlags adds --config and --dev to cmd and its sub-commands. The function
// that it returns loads the one that was given, afresh on each call.
func ConfigFlags[T any](cmd *cobra.Command, devConfig func(*dev.Env) (config.Source, error), load func(config.Source) (*T, error)) func() (*T, error) {
	file := cmd.PersistentFlags().String("config", "", "the TOML configuration `FILE`")
	isDev := cmd.PersistentFlags().Bool("dev", false, "use the development set-up on loopback, with no file")
	read := func() (config.Source, error) {
		if *isDev == (*file != "") {
			return config.Source{}, Usage("give either --config FILE or --dev")
		}
		if !*isDev {
			return config.Read(*file)
		}
		env, err := dev.Open()
		if err != nil {
			return config.Source{}, err
		}
		return devConfig(env)
	}
	return func() (*T, error) {
		src, err := read()
		if err != nil {
			return nil, err
		}
		return load(src)
	}
}
