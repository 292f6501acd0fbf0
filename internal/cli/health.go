package cli

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

// HealthCommand returns the health check of an image that has no shell or curl.
func HealthCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "health [ADDRESS]",
		Short: "Exit with 0 if the server with this admin_listen is ready; the default is HASHBACK_ADMIN_LISTEN",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			address := strings.TrimSpace(append(args, os.Getenv("HASHBACK_ADMIN_LISTEN"))[0])
			ctx, cancel := context.WithTimeout(cmd.Context(), 5*time.Second)
			defer cancel()
			req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/readyz", nil)
			if err != nil || req.URL.Port() == "" {
				return Usage("give the server's admin_listen, such as 127.0.0.1:9090")
			}
			resp, err := new(http.Transport).RoundTrip(req) // This uses no proxy.
			if err != nil {
				return err
			}
			defer func() { _ = resp.Body.Close() }()
			body, _ := io.ReadAll(io.LimitReader(resp.Body, 500)) // The status is what counts.
			if resp.StatusCode != http.StatusOK {
				return fmt.Errorf("the server answered %d %s", resp.StatusCode, strings.TrimSpace(string(body)))
			}
			_, err = fmt.Println("ok")
			return err
		},
	}
}
