// This gets a HashBack token with Go's standard library, and prints the issuer's
// reply. The environment may set ISSUER, RANGE (where the hash is sent with PUT)
// and CA_FILE. For a real program, pkg/hashback also negotiates and caches.
package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"
)

func main() {
	issuer := cmp.Or(os.Getenv("ISSUER"), "https://issuer.example/api/bearer_token")
	folder := cmp.Or(os.Getenv("RANGE"), "https://caller.example/hash/")
	encode := base64.StdEncoding.EncodeToString

	id := random(16)
	verify := fmt.Sprintf("%s%x-%x-%x-%x-%x", folder, id[:4], id[4:6], id[6:8], id[8:10], id[10:])
	claim := must(json.Marshal(map[string]any{
		"Version": "BILLPG_DRAFT_4.2",
		"Host":    must(url.Parse(issuer)).Hostname(),
		"Now":     time.Now().Unix(),
		"Unus":    encode(random(16)),
		"Verify":  verify,
	}))

	// The hash covers draft 4.2's fixed salt, then exactly the bytes that the header holds.
	salt := must(base64.StdEncoding.DecodeString("MGrvPY28enVH8lmkmlksLxQqIvX65oseOPAoqCO4XPw="))
	hash := sha256.Sum256(append(salt, claim...))
	send(http.MethodPut, verify, "Content-Type", "text/plain", encode(hash[:]))
	fmt.Println(send(http.MethodGet, issuer, "Authorization", "HashBack "+encode(claim), ""))
}

func send(method, target, header, value, body string) string {
	req := must(http.NewRequest(method, target, strings.NewReader(body)))
	req.Header.Set(header, value)
	transport := &http.Transport{TLSClientConfig: &tls.Config{}}
	if file := os.Getenv("CA_FILE"); file != "" {
		transport.TLSClientConfig.RootCAs = x509.NewCertPool()
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(must(os.ReadFile(file)))
	}
	// Only for development servers: not every resolver knows names under .localhost.
	if strings.HasSuffix(req.URL.Hostname(), ".localhost") {
		transport.DialContext = func(context.Context, string, string) (net.Conn, error) {
			return net.Dial("tcp", "127.0.0.1:"+req.URL.Port())
		}
	}
	resp := must(transport.RoundTrip(req)) // This follows no redirect.
	reply := must(io.ReadAll(resp.Body))
	if resp.StatusCode >= http.StatusMultipleChoices {
		log.Fatalf("%s %s: %s %s", method, target, resp.Status, reply)
	}
	return string(reply)
}

func random(n int) []byte {
	b := make([]byte, n)
	must(rand.Read(b))
	return b
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
