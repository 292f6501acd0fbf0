package main

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"os"

	"github.com/labstack/echo/v4"
	"github.com/spf13/cobra"

	"github.com/hashback/hashback/caller/internal/broker"
	"github.com/hashback/hashback/caller/internal/settings"
	"github.com/hashback/hashback/internal/cli"
	"github.com/hashback/hashback/internal/serve"
	"github.com/hashback/hashback/pkg/hashback"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "serve", Short: "Serve this caller's hashes, and hand tokens to local programs", Args: cobra.NoArgs}
	read := cli.ConfigFlags(cmd, settings.Dev)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return run(cmd.Context(), func() (*settings.Caller, error) {
			src, err := read()
			if err != nil {
				return nil, err
			}
			return settings.Load(src)
		})
	}
	return cmd
}

func run(ctx context.Context, load func() (*settings.Caller, error)) error {
	cfg, err := load()
	if err != nil {
		return err
	}
	edge := serve.NewEdge(&cfg.Common, slog.New(slog.NewJSONHandler(os.Stderr, nil)))
	hashes := &hashback.MemoryPublisher{}
	router := edge.Router()
	edge.Health(router, func(context.Context) error { return nil })
	router.GET("/hashback/:name", echo.WrapHandler(hashes))

	tokens := broker.New(edge.Router(), hashback.ClientConfig{
		Range: cfg.Range(), Publisher: hashes, Transport: newTransport(cfg.FetchConfig.RootCAs, cfg.FetchConfig.Resolve),
	})
	if err := tokens.SetIssuers(cfg.Issuers); err != nil {
		return err
	}
	app := serve.App{Handler: router}
	if cfg.Broker.Listen != "" {
		l, err := broker.Listen(cfg.Broker.Listen)
		if err != nil {
			return err
		}
		defer func() { _ = l.Close() }()
		app.Local = map[net.Listener]http.Handler{l: tokens}
		edge.Log.Info("broker listening", "address", cfg.Broker.Listen)
	}
	return edge.Run(ctx, app)
}
