// Package certs makes certificates for development and tests, and reloads a
// server's certificate when it is renewed.
package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"time"
)

// A CA signs certificates for names under .localhost. Its name constraints make
// it worthless for any other name, and for every IP address.
type CA struct {
	pair tls.Certificate
}

// NewCA returns a CA with a new key, held in memory.
func NewCA() (*CA, error) {
	pair, err := sign(&x509.Certificate{
		Subject:                     pkix.Name{CommonName: "HashBack development CA " + rand.Text()[:6]},
		NotAfter:                    time.Now().AddDate(10, 0, 0),
		KeyUsage:                    x509.KeyUsageCertSign,
		IsCA:                        true,
		BasicConstraintsValid:       true,
		MaxPathLenZero:              true,
		PermittedDNSDomainsCritical: true,
		PermittedDNSDomains:         []string{"localhost"},
		ExcludedIPRanges: []*net.IPNet{
			{IP: net.IPv4zero.To4(), Mask: net.CIDRMask(0, 32)},
			{IP: net.IPv6zero, Mask: net.CIDRMask(0, 128)},
		},
	}, nil)
	if err != nil {
		return nil, err
	}
	return &CA{pair}, nil
}

// Issue returns a server certificate for ASCII names, valid for 90 days.
func (ca *CA) Issue(names ...string) (tls.Certificate, error) {
	return sign(&x509.Certificate{
		Subject:     pkix.Name{Organization: []string{"HashBack development"}},
		DNSNames:    names,
		NotAfter:    time.Now().AddDate(0, 0, 90),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}, &ca.pair)
}

// Certificate returns the CA's own certificate, for clients to trust.
func (ca *CA) Certificate() *x509.Certificate { return ca.pair.Leaf }

// PEM returns the CA's own certificate in PEM.
func (ca *CA) PEM() []byte { return certificatePEM(ca.pair.Leaf.Raw) }

// EncodePEM returns a certificate's chain and key as a web server reads them.
func EncodePEM(pair tls.Certificate) (chain, key []byte, err error) {
	for _, der := range pair.Certificate {
		chain = append(chain, certificatePEM(der)...)
	}
	der, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	if err != nil {
		return nil, nil, err
	}
	return chain, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), nil
}

func certificatePEM(der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}

// sign makes a key and its certificate, which is self-signed if issuer is nil.
func sign(template *x509.Certificate, issuer *tls.Certificate) (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	template.NotBefore = time.Now().Add(-time.Hour)
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf, err := x509.ParseCertificate(der)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}
