package serve

import (
	"net/http"
	"net/netip"
	"testing"

	"github.com/hashback/hashback/internal/config"
)

func TestPeer(t *testing.T) {
	e := &Edge{cfg: &config.Common{Proxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}}
	for _, tc := range []struct {
		remote, proto string
		forwarded     []string
		client        string
		secure        bool
	}{
		{"192.0.2.1:1", "https", []string{"198.51.100.1"}, "192.0.2.1", false},
		{"10.0.0.1:1", "https", []string{"203.0.113.9, 198.51.100.1, 10.0.0.2"}, "198.51.100.1", true},
		{"10.0.0.1:1", "HTTPS", []string{"203.0.113.9", "[2001:db8::1]:5"}, "2001:db8::1", true},
		{"[::ffff:10.0.0.1]:1", "https, http", []string{"::ffff:198.51.100.1"}, "198.51.100.1", false},
		{"10.0.0.1:1", "http", []string{"203.0.113.9, unknown"}, "10.0.0.1", false},
		{"10.0.0.1:1", "", nil, "10.0.0.1", false},
	} {
		client, secure := e.Peer(&http.Request{RemoteAddr: tc.remote, Header: http.Header{
			"X-Forwarded-For": tc.forwarded, "X-Forwarded-Proto": {tc.proto}, "X-Real-Ip": {"203.0.113.9"}, "Forwarded": {"for=203.0.113.9;proto=https"}}})
		if client.String() != tc.client || secure != tc.secure {
			t.Errorf("%+v: %v, %v", tc, client, secure)
		}
	}
}
