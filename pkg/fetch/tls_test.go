package fetch_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
	"github.com/hashback/hashback/pkg/fetch"
)

// certificate is for a.localhost, and self-signed if parent is nil.
func certificate(parent *tls.Certificate, ca bool, life time.Duration) *tls.Certificate {
	key := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, DNSNames: []string{"a.localhost"},
		NotBefore: time.Now().Add(-48 * time.Hour), NotAfter: time.Now().Add(life), IsCA: ca, BasicConstraintsValid: true,
	}
	if parent == nil {
		parent = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	der := Must(x509.CreateCertificate(rand.Reader, template, parent.Leaf, key.Public(), parent.PrivateKey))
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: Must(x509.ParseCertificate(der))}
}

func TestCertificateFaultsAreNamed(t *testing.T) {
	root, other := certificate(nil, true, time.Hour), Must(CA.Issue("other.localhost"))
	cfg := FetchConfig()
	cfg.RootCAs.AddCert(root.Leaf)
	for advice, cert := range map[string]*tls.Certificate{
		"expired":                  certificate(root, false, -time.Hour),
		"another name":             &other,
		"self-signed":              certificate(nil, false, time.Hour),
		"without its intermediate": certificate(certificate(root, true, time.Hour), false, time.Hour),
	} {
		site := NewSite(t, "a.localhost", hello, *cert)
		wantError(t, newClient(t, cfg), fetch.Request{URL: site.URL, Known: true}, "fetch_tls", advice)
	}
	plain := httptest.NewServer(hello)
	defer plain.Close()
	url := strings.Replace(plain.URL, "http://127.0.0.1", "https://a.localhost", 1)
	wantError(t, newClient(t, cfg), fetch.Request{URL: url, Known: true}, "fetch_tls", "does not speak TLS")
}

func TestPinsReplaceCATrustForOneRequestOnly(t *testing.T) {
	own := certificate(nil, false, time.Hour)
	pins := [][32]byte{sha256.Sum256(own.Leaf.RawSubjectPublicKeyInfo)}
	site, c := NewSite(t, "a.localhost", hello, *own), newClient(t, FetchConfig())
	Must(c.Get(t.Context(), fetch.Request{URL: site.URL, Known: true, Pins: pins}))
	// Neither the pooled connection nor the TLS session may lend out the pin's trust.
	wantError(t, c, fetch.Request{URL: site.URL, Known: true, Pins: [][32]byte{{1}}}, "fetch_tls", "pinned")
	Must(c.Get(t.Context(), fetch.Request{URL: site.URL, Known: true, Pins: append(pins, [32]byte{2})}))
	wantError(t, c, fetch.Request{URL: site.URL, Known: true}, "fetch_tls", "self-signed")

	impostor := Must(CA.Issue("a.localhost"))
	impostor.Certificate = append(impostor.Certificate, own.Certificate[0])
	wantError(t, c, fetch.Request{URL: NewSite(t, "a.localhost", hello, impostor).URL, Known: true, Pins: pins}, "fetch_tls", "pinned")
}
