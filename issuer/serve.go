package main

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/hashback/hashback/internal/config"
	"github.com/hashback/hashback/internal/expiring"
	"github.com/hashback/hashback/internal/serve"
	"github.com/hashback/hashback/issuer/internal/api"
	"github.com/hashback/hashback/issuer/internal/settings"
	"github.com/hashback/hashback/issuer/internal/store"
	"github.com/hashback/hashback/issuer/internal/token"
	"github.com/hashback/hashback/pkg/fetch"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "serve", Short: "Run the issuer", Args: cobra.NoArgs}
	load := configFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return run(cmd.Context(), load) }
	return cmd
}

func run(ctx context.Context, load func() (*settings.Issuer, error)) error {
	cfg, err := load()
	if err != nil {
		return err
	}
	db, err := store.Open(ctx, cfg.DataDir)
	if err != nil {
		return err
	}
	defer func() { _ = db.Close() }()
	journal, err := expiring.OpenJournal(filepath.Join(cfg.DataDir, "spent"), 0, time.Now)
	if err != nil {
		return err
	}
	defer func() { _ = journal.Close() }()
	deps := api.Deps{
		Edge:   serve.NewEdge(&cfg.Common, slog.New(slog.NewJSONHandler(os.Stderr, nil)), expiring.Memory(time.Now), time.Now),
		Replay: journal,
		Clock:  time.Now,
	}
	if deps.Tokens, err = token.Open(ctx, db, cfg.PublicURL, time.Now); err != nil {
		return err
	}
	if deps.Fetcher, err = fetch.New(cfg.FetchConfig); err != nil {
		return err
	}
	handler, err := api.New(cfg, deps)
	if err != nil {
		return err
	}
	return deps.Edge.Run(ctx, serve.App{Handler: handler, ExtraNames: cfg.HashBack.ExtraHosts, Reload: func() (*config.Common, []string, error) {
		next, err := load()
		if err != nil {
			return nil, nil, err
		}
		return &next.Common, config.Changed(cfg, next), handler.SetPartners(next)
	}})
}
