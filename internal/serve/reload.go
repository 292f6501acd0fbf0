package serve

import (
	"context"
	"time"

	"github.com/hashback/hashback/internal/config"
)

// watch reloads the configuration on SIGHUP, and the certificate when its files
// change, until ctx ends.
func (e *Edge) watch(ctx context.Context, cert certificate, reload func() (*config.Common, error)) {
	files, lastFault := e.cfg.TLS, ""
	tick := time.NewTicker(2 * time.Second)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			// A renewal writes two files, so one error in passing is normal.
			if err := cert.refresh(files); err == nil {
				lastFault = ""
			} else if lastFault != err.Error() {
				lastFault = err.Error()
				e.Log.Warn("the old certificate stays", "cause", lastFault)
			}
		case <-e.hangups:
			next, err := reload()
			if err == nil && next.TLS.CertFile != "" {
				files = next.TLS
				err = cert.refresh(files)
			}
			if err != nil {
				e.Log.Error("reload failed; the old configuration stays", "cause", err.Error())
			} else {
				e.Log.Info("reloaded", "note", "keys other than partners, issuers and certificate files need a restart")
			}
		}
	}
}
