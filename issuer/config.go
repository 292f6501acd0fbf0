package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
)

func checkConfigCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "check-config", Short: "Check a configuration without starting", Args: cobra.NoArgs}
	load := configFlags(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		cfg, err := load()
		if err != nil {
			return err
		}
		for _, warning := range cfg.Warnings() {
			fmt.Fprintln(os.Stderr, "warning:", warning)
		}
		fmt.Printf("ok: %s, open = %t, partners: %d\n", cfg.PublicURL, cfg.HashBack.Open, len(cfg.Partners))
		for _, p := range cfg.Partners[:min(len(cfg.Partners), 20)] {
			fmt.Printf("  %s: %s\n", p.Name, strings.Join(p.URLs, " "))
		}
		return nil
	}
	return cmd
}
