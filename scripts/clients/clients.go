// Package clients holds the sample clients, so that the issuer's page can offer
// the very files that the tests run.
package clients

import "embed"

// Files are the samples.
//
//go:embed client.sh client.py client.mjs client.php go/main.go
var Files embed.FS
