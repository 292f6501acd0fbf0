package certs_test

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/hashback/hashback/certs"
	. "github.com/hashback/hashback/internal/testenv"
)

func TestCAIsConstrainedToLocalhost(t *testing.T) {
	for name, trusted := range map[string]bool{"a.localhost": true, "bank.example": false, "alocalhost": false} {
		if _, err := Must(CA.Issue(name)).Leaf.Verify(x509.VerifyOptions{DNSName: name, Roots: Roots()}); (err == nil) != trusted {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestFirstUsesAtOnceAgreeOnOnePrivateCA(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	var wg sync.WaitGroup
	got := make([]string, 8)
	for i := range got {
		wg.Go(func() { got[i] = string(Must(certs.OpenCA(dir)).PEM()) })
	}
	wg.Wait()
	for _, pem := range got {
		if pem != string(Must(os.ReadFile(filepath.Join(dir, "ca.pem")))) {
			t.Fatal("two CAs were made")
		}
	}
	if mode := Must(os.Stat(filepath.Join(dir, "ca-key.pem"))).Mode(); mode != 0o600 {
		t.Errorf("the key's mode is %v", mode)
	}
}
