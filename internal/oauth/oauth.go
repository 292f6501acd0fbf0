// Package oauth holds what the issuer and the broker share of OAuth's client_credentials.
package oauth

import (
	"cmp"
	"net/http"

	"github.com/hashback/hashback/internal/problem"
)

// Reply returns the body of RFC 6749's section 5.1.
func Reply(token string, expiresIn int64, scope string) any {
	return struct {
		AccessToken string `json:"access_token"`
		TokenType   string `json:"token_type"`
		ExpiresIn   int64  `json:"expires_in"`
		Scope       string `json:"scope,omitempty"`
	}{token, "Bearer", expiresIn, scope}
}

// Audience returns the one that a request names, by either parameter.
func Audience(audience, resource string) (string, error) {
	if audience != "" && resource != "" && audience != resource {
		return "", SeveralAudiences()
	}
	return cmp.Or(audience, resource), nil
}

// SeveralAudiences returns the refusal of a request that names more than one.
func SeveralAudiences() error {
	return problem.New(http.StatusBadRequest, problem.InvalidTarget,
		"A token has one audience. Send one audience or one resource, and ask for each token in a request of its own.")
}
