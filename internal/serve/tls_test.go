package serve

import (
	"crypto/tls"
	"strings"
	"testing"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
)

func TestCertificateIsReadyOnlyWhileInDate(t *testing.T) {
	ending := func(end time.Time) certificate {
		return certificate{config: &tls.Config{}, expiry: func() time.Time { return end }}
	}
	Check(t, ending(time.Now().Add(time.Hour)).ready())
	for want, end := range map[string]time.Time{"no certificate yet": {}, "expired": time.Now().Add(-time.Second)} {
		if err := ending(end).ready(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v; want %q", err, want)
		}
	}
}
