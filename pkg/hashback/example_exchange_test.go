package hashback_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	. "github.com/hashback/hashback/internal/testenv"
	"github.com/hashback/hashback/pkg/fetch"
	"github.com/hashback/hashback/pkg/hashback"
)

// Both sides in one process, over real TLS on loopback.
func Example() {
	hashes := &hashback.MemoryPublisher{}
	carol, stopCarol := serveTLS("carol.localhost", hashes)
	defer stopCarol()

	fetcher := Must(fetch.New(FetchConfig())) // It trusts the test CA, and may reach loopback.
	verifier := Must(hashback.NewVerifier(hashback.VerifierConfig{
		Hosts:    []string{"api.localhost"},
		Partners: []hashback.Partner{{Name: "carol", URLs: []string{carol + "/hashback/"}}},
		Fetcher:  fetcher,
	}))
	api, stopAPI := serveTLS("api.localhost", verifier.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprintf(w, "Hello %s!", hashback.IdentityFrom(r.Context()).Subject)
	})))
	defer stopAPI()

	client := Must(hashback.NewClient(hashback.ClientConfig{
		Range: carol + "/hashback/", Publisher: hashes, Transport: Transport("127.0.0.1"),
	}))
	resp := Must((&http.Client{Transport: client}).Get(api))
	defer func() { _ = resp.Body.Close() }()
	_, _ = io.Copy(os.Stdout, resp.Body)
	// Output: Hello carol!
}

func serveTLS(name string, h http.Handler) (url string, stop func()) {
	server := httptest.NewUnstartedServer(h)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{Must(CA.Issue(name))}}
	server.StartTLS()
	return strings.Replace(server.URL, "127.0.0.1", name, 1), server.Close
}
