package token

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"fmt"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
)

// A key is a signing key, ready to use.
type key struct {
	private crypto.Signer
	method  jwt.SigningMethod
	jwk     jose.JSONWebKey
	header  string // the encoded JOSE header of its tokens
}

// generate returns a new key as it is stored: PKCS #8 in base64.
func generate() (string, error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return "", err
	}
	der, err := x509.MarshalPKCS8PrivateKey(private)
	return base64.StdEncoding.EncodeToString(der), err
}

func parseKey(algorithm, stored string) (*key, error) {
	der, err := base64.StdEncoding.DecodeString(stored)
	if err != nil {
		return nil, fmt.Errorf("a stored key is damaged: %w", err)
	}
	parsed, err := x509.ParsePKCS8PrivateKey(der)
	if err != nil {
		return nil, fmt.Errorf("a stored key is damaged: %w", err)
	}
	private, ok := parsed.(crypto.Signer)
	k := &key{private: private, method: jwt.GetSigningMethod(algorithm)}
	if !ok || k.method == nil {
		return nil, fmt.Errorf("a stored key cannot sign with %s", algorithm)
	}
	k.jwk = jose.JSONWebKey{Key: private.Public(), Algorithm: algorithm, Use: "sig"}
	thumbprint, err := k.jwk.Thumbprint(crypto.SHA256)
	if err != nil {
		return nil, err
	}
	k.jwk.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	k.header = base64.RawURLEncoding.EncodeToString(
		fmt.Appendf(nil, `{"alg":%q,"kid":%q,"typ":"JWT"}`, algorithm, k.jwk.KeyID))
	return k, nil
}
