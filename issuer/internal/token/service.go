// Package token mints and verifies the issuer's JWTs, and keeps their keys.
package token

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"

	"github.com/hashback/hashback/issuer/internal/store"
)

// A Service mints and verifies tokens.
type Service struct {
	issuer    string
	clock     func() time.Time
	cookieKey []byte
	key       *key
	jwks      []byte
}

// Open loads the signing key, and makes it on first start.
func Open(ctx context.Context, db *store.Store, issuer string, clock func() time.Time) (*Service, error) {
	secret, err := db.Keep(ctx, "cookie_secret", rand.Text()+rand.Text())
	if err != nil {
		return nil, err
	}
	stored, err := generate()
	if err != nil {
		return nil, err
	}
	if stored, err = db.Keep(ctx, "signing_key", stored); err != nil {
		return nil, err
	}
	s := &Service{issuer: issuer, clock: clock, cookieKey: []byte(secret)}
	if s.key, err = parseKey("ES256", stored); err != nil {
		return nil, err
	}
	s.jwks, err = json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{s.key.jwk}})
	return s, err
}

func (s *Service) signer() *key { return s.key }

// JWKS returns the public keys.
func (s *Service) JWKS() []byte { return s.jwks }

// Verify returns the claims of a live token.
func (s *Service) Verify(raw string) (*Claims, error) {
	claims, err := s.parse(raw, func(string) (jwt.SigningMethod, any) { return s.key.method, s.key.jwk.Key })
	if err == nil && s.expired(claims) {
		return nil, ErrExpired
	}
	return claims, err
}
