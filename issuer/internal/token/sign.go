package token

import (
	"crypto"
	"crypto/sha256"
	"errors"

	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// sign returns a JWS signature. For ES256 it asks the standard library for RFC
// 6979's nonce, which is cheaper than golang-jwt's choice. The jti makes each
// message random, so no nonce is ever derived twice.
func (k *key) sign(message []byte) ([]byte, error) {
	if k.method != jwt.SigningMethodES256 {
		return k.method.Sign(string(message), k.private)
	}
	digest := sha256.Sum256(message)
	der, err := k.private.Sign(nil, digest[:], crypto.SHA256)
	if err != nil {
		return nil, err
	}
	var r, s []byte
	in := cryptobyte.String(der)
	var pair cryptobyte.String
	if !in.ReadASN1(&pair, asn1.SEQUENCE) || !pair.ReadASN1Integer(&r) || !pair.ReadASN1Integer(&s) || len(r) > 32 || len(s) > 32 {
		return nil, errors.New("the key is not on P-256")
	}
	signature := make([]byte, 64)
	copy(signature[32-len(r):], r)
	copy(signature[64-len(s):], s)
	return signature, nil
}
