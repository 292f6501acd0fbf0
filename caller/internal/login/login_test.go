package login

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/hashback/hashback/internal/scheme/pwh"
	. "github.com/hashback/hashback/internal/testenv"
)

func TestClientRefusesWhatAHostileServerAsks(t *testing.T) {
	for _, tc := range []struct {
		scheme, params, want string
		hashes               int
	}{
		{"relief", `{"service":"SELF/api/relief","opslimit":2,"memlimit":268435456,"length":32}`, "weak", 0},
		{"relief", `{"service":"SELF/api/relief","opslimit":3,"memlimit":8192,"length":32}`, "weak", 0},
		{"relief", `{"service":"SELF/api/relief","opslimit":3,"memlimit":4398046511104,"length":32}`, "costly", 0},
		{"relief", `{"service":"https://bank.example/api/relief","opslimit":3,"memlimit":268435456,"length":32}`, "--service", 0},
		{"pwh", `{"service":"SELF/api/pwh","preferred":"pbkdf2-sha256:i=1"}`, "weak", 0},
		{"pwh", fmt.Sprintf(`{"service":"https://bank.example/api/pwh","preferred":%q}`, pwh.ClientSchemes[0]), "--service", 0},
		{"pwh", fmt.Sprintf(`{"service":"SELF/api/pwh","preferred":%q}`, pwh.ClientSchemes[0]), "weak", 1}, // It is WRONG_SCHEME that asks.
		{"digest", "", "did not prove", 0},
	} {
		site := NewSite(t, "issuer.localhost", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body := strings.Replace(tc.params, "SELF", "https://"+r.Host, 1)
			switch {
			case r.Method == http.MethodPost:
				w.WriteHeader(http.StatusConflict)
				body = `{"result":"WRONG_SCHEME","client_scheme":"pbkdf2-sha256:i=1000"}`
			case tc.scheme == "digest" && r.Header.Get("Authorization") == "":
				w.Header().Set("WWW-Authenticate", `Digest realm="r", nonce="n", qop="auth"`)
				w.WriteHeader(http.StatusUnauthorized)
			}
			_, _ = io.WriteString(w, body)
		}))
		hashes := 0
		c := Client{Origin: site.URL, Transport: Transport("127.0.0.1"), Name: "bob", Password: "pw",
			Slowly: func(string, func() ([]byte, error)) ([]byte, error) { hashes++; return make([]byte, 32), nil }}
		if _, err := c.Login(t.Context(), tc.scheme); err == nil || !strings.Contains(err.Error(), tc.want) || hashes != tc.hashes {
			t.Errorf("%s: got %v after %d hashes", tc.params, err, hashes)
		}
	}
}
