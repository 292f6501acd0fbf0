package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/hashback/hashback/issuer/internal/web"
)

func exportPageCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "export-page DIR", Short: "Write the web page's files, to serve from another origin", Args: cobra.ExactArgs(1)}
	load := configFlags(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		cfg, err := load()
		if err != nil {
			return err
		}
		files, err := web.Files(cfg)
		if err != nil {
			return err
		}
		for name, content := range files {
			file := filepath.Join(args[0], filepath.FromSlash(name))
			if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
				return err
			}
			if err := os.WriteFile(file, content, 0o644); err != nil {
				return err
			}
		}
		fmt.Fprintf(os.Stderr, "Wrote %d files. Serve %s over https, and list its origin in origins under [web].\n", len(files), args[0])
		return nil
	}
	return cmd
}
