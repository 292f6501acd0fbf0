package certs

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"sync/atomic"
)

// A Reloader serves a certificate from a pair of files that may be replaced.
type Reloader struct {
	current atomic.Pointer[tls.Certificate]
}

// Load reads the files, and reports whether they hold another certificate than
// before. After an error, such as a renewal caught half-way, the old one stays.
func (r *Reloader) Load(certFile, keyFile string) (changed bool, err error) {
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return false, fmt.Errorf("loading the certificate %s and its key %s: %w", certFile, keyFile, err)
	}
	old := r.current.Swap(&pair)
	return old == nil || !bytes.Equal(old.Certificate[0], pair.Certificate[0]), nil
}

// GetCertificate is for tls.Config.
func (r *Reloader) GetCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return r.current.Load(), nil
}
