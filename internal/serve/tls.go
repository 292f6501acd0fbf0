package serve

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/hashback/hashback/certs"
	"github.com/hashback/hashback/internal/config"
)

// A certificate is a server's TLS identity, from files or from ACME. The zero
// value is for plain HTTP.
type certificate struct {
	config *tls.Config
	// expiry is when the certificate of public_url ends, or zero while there is none.
	expiry func() time.Time
	// refresh, for files, reads them again.
	refresh func(config.TLS) error
	// renew, for ACME, keeps the certificates in date until ctx ends.
	renew func(ctx context.Context)
}

// ready says why visitors cannot connect, if they cannot.
func (c certificate) ready() error {
	switch end := c.expiry(); {
	case end.IsZero():
		return errors.New("the CA has given no certificate yet")
	case time.Now().After(end):
		return fmt.Errorf("the certificate expired at %s; renew it, or correct this machine's clock", end.UTC().Format(time.RFC3339))
	}
	return nil
}

// openCertificate only reads. Nothing is ordered or written until watch runs.
func (e *Edge) openCertificate(extraNames []string) (certificate, error) {
	switch {
	case e.cfg.TLS.ACME:
		m := newACMEManager(e.cfg, e.Log, extraNames)
		e.metrics.reportExpiry(m.firstExpiry)
		return certificate{config: m.tlsConfig(), expiry: m.slots[0].expiry, renew: m.run}, nil
	case e.cfg.Plain():
		return certificate{}, nil
	}
	reloader := &certs.Reloader{}
	cert := certificate{
		config: &tls.Config{GetCertificate: reloader.GetCertificate},
		expiry: func() time.Time {
			pair, _ := reloader.GetCertificate(nil) // It never fails.
			return expiryOf(pair)
		},
		refresh: func(files config.TLS) error {
			changed, err := reloader.Load(files.CertFile, files.KeyFile)
			if changed {
				e.Log.Info("certificate loaded", "file", files.CertFile)
			}
			return err
		},
	}
	e.metrics.reportExpiry(cert.expiry)
	return cert, cert.refresh(e.cfg.TLS)
}

func expiryOf(pair *tls.Certificate) time.Time {
	if pair == nil || pair.Leaf == nil {
		return time.Time{}
	}
	return pair.Leaf.NotAfter
}
