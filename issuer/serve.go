package main

import (
	"context"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/hashback/hashback/internal/config"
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
	cmd.RunE = withStore(load, func(ctx context.Context, cfg *settings.Issuer, db *store.Store, _ []string) error {
		return run(ctx, cfg, db, load)
	})
	return cmd
}

func run(ctx context.Context, cfg *settings.Issuer, db *store.Store, load func() (*settings.Issuer, error)) (err error) {
	log, flush := serve.NewLog(os.Stderr)
	defer flush()
	deps := api.Deps{Store: db, Clock: time.Now}
	if deps.State, err = serve.OpenState(&cfg.Common, time.Now); err != nil {
		return err
	}
	defer deps.State.Close()
	deps.Edge = serve.NewEdge(&cfg.Common, log, deps.State.Tables, time.Now)
	for _, warning := range cfg.Warnings() {
		log.Warn(warning)
	}
	if deps.Tokens, err = token.Open(ctx, db, cfg.PublicURL, cfg.Keys, time.Now); err != nil {
		return err
	}
	watching, stop := context.WithCancel(context.WithoutCancel(ctx)) // Requests under way at shutdown still need it.
	defer stop()
	go deps.Tokens.Watch(watching, log)
	if deps.Fetcher, err = fetch.New(cfg.FetchConfig); err != nil {
		return err
	}
	handler, err := api.New(ctx, cfg, deps)
	if err != nil {
		return err
	}
	return deps.Edge.Run(ctx, serve.App{Handler: handler, ExtraNames: cfg.HashBack.ExtraHosts, Reload: func() (*config.Common, []string, error) {
		next, err := load()
		if err != nil {
			return nil, nil, err
		}
		return &next.Common, config.Changed(cfg, next), handler.SetPartners(ctx, next)
	}})
}
