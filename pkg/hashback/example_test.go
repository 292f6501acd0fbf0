package hashback_test

import (
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/hashback/hashback/pkg/hashback"
)

// A server that admits one partner.
func ExampleVerifier_Middleware() {
	verifier, err := hashback.NewVerifier(hashback.VerifierConfig{
		Hosts:    []string{"api.example"},
		Partners: []hashback.Partner{{Name: "carol", URLs: []string{"https://carol.example/hashback/"}}},
	})
	if err != nil {
		log.Fatal(err)
	}
	hello := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprintf(w, "Hello %s!", hashback.IdentityFrom(r.Context()).Subject)
	})
	log.Fatal(http.ListenAndServeTLS(":443", "fullchain.pem", "privkey.pem", verifier.Middleware(hello)))
}

// A caller whose requests carry a token, which it gets and renews by itself.
func ExampleClient() {
	client, err := hashback.NewClient(hashback.ClientConfig{
		TokenURL:  "https://issuer.example/api/bearer_token",
		Range:     "https://carol.example/hashback/",
		Publisher: &hashback.WebrootPublisher{Dir: "/var/www/html/hashback"},
	})
	if err != nil {
		log.Fatal(err)
	}
	resp, err := (&http.Client{Transport: client}).Get("https://issuer.example/hello")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = resp.Body.Close() }()
	fmt.Println(resp.Status)
}

func ExampleClaim_Encode() {
	claim := hashback.NewClaim(hashback.Draft42, "verifier.example",
		"https://prover.example/api/hashback?id=502542886", time.Unix(682718520, 0))
	claim.Unus = "Rpgt4Fc5nMDq14LOps/hYQ==" // Fixed only so that the output is.
	_, hash, _ := claim.Encode()
	fmt.Println(hash)
	// Output: JjXwhKxNa8397PC6qL5takb5DZhEZwReZOJonzhGkUE=
}
