package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hashback/hashback/issuer/internal/settings"
)

func initCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "init", Short: "Write a commented configuration", Args: cobra.NoArgs}
	file := cmd.Flags().String("config", "issuer.toml", "the `FILE` to write, or - for standard output")
	cmd.RunE = func(*cobra.Command, []string) error {
		if *file == "-" {
			_, err := fmt.Print(settings.Template)
			return err
		}
		f, err := os.OpenFile(*file, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o640)
		if errors.Is(err, os.ErrExist) {
			return fmt.Errorf("%s exists, and is left as it is; name another file with --config", *file)
		}
		if err != nil {
			return err
		}
		_, err = f.WriteString(settings.Template)
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "Wrote %s. Set public_url and [tls], add a partner, then run:\n  issuer check-config --config %[1]s\n", *file)
		return nil
	}
	return cmd
}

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
