package token

import (
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// parsed lets golang-jwt read Claims. We judge the claims ourselves, by our own
// clock, so the library checks only the form and the signature.
type parsed struct{ Claims }

func (p *parsed) GetExpirationTime() (*jwt.NumericDate, error) {
	return jwt.NewNumericDate(time.Unix(p.ExpiresAt, 0)), nil
}

func (p *parsed) GetIssuedAt() (*jwt.NumericDate, error) {
	return jwt.NewNumericDate(time.Unix(p.IssuedAt, 0)), nil
}

func (p *parsed) GetNotBefore() (*jwt.NumericDate, error) { return nil, nil }
func (p *parsed) GetIssuer() (string, error)              { return p.Issuer, nil }
func (p *parsed) GetSubject() (string, error)             { return p.Subject, nil }
func (p *parsed) GetAudience() (jwt.ClaimStrings, error)  { return jwt.ClaimStrings{p.Audience}, nil }

var parser = jwt.NewParser(jwt.WithoutClaimsValidation(), jwt.WithStrictDecoding())

// An Invalid error says why a token is refused, in words for its bearer.
type Invalid string

func (e Invalid) Error() string { return string(e) }

// The reasons to refuse a token.
const (
	ErrForged  Invalid = "The token is malformed, or was not signed by a current key of this issuer."
	ErrExpired Invalid = "The token has expired."
)

// parse checks a signature with the key that find returns. That key decides
// the algorithm; the token's header must agree.
func (s *Service) parse(raw string, find func(kid string) (jwt.SigningMethod, any)) (*Claims, error) {
	if len(raw) > 8<<10 {
		return nil, ErrForged
	}
	var p parsed
	_, err := parser.ParseWithClaims(raw, &p, func(t *jwt.Token) (any, error) {
		kid, _ := t.Header["kid"].(string)
		if method, key := find(kid); method == t.Method {
			return key, nil
		}
		return nil, ErrForged
	})
	if err != nil || p.Issuer != s.issuer || len(p.Methods) != 1 {
		return nil, ErrForged
	}
	return &p.Claims, nil
}

func (s *Service) expired(c *Claims) bool { return s.clock().Unix() >= c.ExpiresAt }

// MintCookie returns a cookie's value for id. It is signed with a secret of its
// own, so that it is never a bearer token.
func (s *Service) MintCookie(id Identity) (string, error) {
	return jwt.NewWithClaims(jwt.SigningMethodHS256, &parsed{*s.claims(id)}).SignedString(s.cookieKey)
}

// VerifyCookie returns the claims of a live cookie.
func (s *Service) VerifyCookie(raw string) (*Claims, error) {
	claims, err := s.parse(raw, func(string) (jwt.SigningMethod, any) { return jwt.SigningMethodHS256, s.cookieKey })
	if err == nil && s.expired(claims) {
		return nil, ErrExpired
	}
	return claims, err
}
