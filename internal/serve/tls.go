package serve

import (
	"context"
	"crypto/tls"
	"net/http"
	"net/url"
	"path/filepath"
	"time"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"

	"github.com/hashback/hashback/certs"
	"github.com/hashback/hashback/internal/config"
)

// A certificate is a server's TLS identity, from files or from ACME.
type certificate struct {
	config *tls.Config // nil for plain HTTP
	// refresh is called every few seconds, with the [tls] table in force.
	refresh func(config.TLS) error
}

func (e *Edge) openCertificate(ctx context.Context, extraNames []string) (certificate, error) {
	switch {
	case e.cfg.TLS.ACME:
		return e.acmeCertificate(ctx, extraNames), nil
	case e.cfg.Plain():
		return certificate{refresh: func(config.TLS) error { return nil }}, nil
	}
	reloader := &certs.Reloader{}
	refresh := func(files config.TLS) error {
		changed, err := reloader.Load(files.CertFile, files.KeyFile)
		if changed {
			e.Log.Info("certificate loaded", "file", files.CertFile)
		}
		return err
	}
	return certificate{&tls.Config{GetCertificate: reloader.GetCertificate}, refresh}, refresh(e.cfg.TLS)
}

// acmeCertificate answers TLS-ALPN-01 on the server's own port, so it needs no port 80.
func (e *Edge) acmeCertificate(ctx context.Context, extraNames []string) certificate {
	public, _ := url.Parse(e.cfg.PublicURL) // It has been checked.
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = &tls.Config{RootCAs: e.cfg.FetchConfig.RootCAs}
	manager := &autocert.Manager{
		Prompt:     autocert.AcceptTOS,
		Email:      e.cfg.TLS.ACMEEmail,
		Cache:      autocert.DirCache(filepath.Join(e.cfg.DataDir, "acme")),
		HostPolicy: autocert.HostWhitelist(append([]string{public.Hostname()}, extraNames...)...),
		Client:     &acme.Client{DirectoryURL: e.cfg.TLS.ACMEDirectory, HTTPClient: &http.Client{Transport: transport, Timeout: time.Minute}},
	}
	// Asking now spares the first visitor the wait, and puts a failure in the log.
	// The manager renews by itself from then on.
	go func() {
		hello := &tls.ClientHelloInfo{ServerName: public.Hostname(), CipherSuites: []uint16{tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256}}
		for {
			_, err := manager.GetCertificate(hello)
			if err == nil {
				e.Log.Info("certificate loaded", "acme", e.cfg.TLS.ACMEDirectory)
				return
			}
			e.Log.Error("ACME gave no certificate; the public name's port 443 must reach this server", "cause", err.Error())
			select {
			case <-ctx.Done():
				return
			case <-time.After(15 * time.Minute): // CAs allow about five failures an hour.
			}
		}
	}()
	return certificate{manager.TLSConfig(), func(config.TLS) error { return nil }}
}
