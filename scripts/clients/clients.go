// Package clients holds the sample clients, so that the issuer's page can offer
// the very files that the tests run.
package clients

import (
	"embed"
	"strings"
)

//go:embed client.sh client.py client.mjs go/main.go
var files embed.FS

// A Client is one sample.
type Client struct {
	Language, File, Run, Source string
}

// For returns the samples with their defaults set to a token URL and a range.
func For(tokenURL, hashRange string) []Client {
	all := []Client{
		{"Shell", "client.sh", "sh client.sh", "client.sh"},
		{"Python", "client.py", "python3 client.py", "client.py"},
		{"Node", "client.mjs", "node client.mjs", "client.mjs"},
		{"Go", "main.go", "go run main.go", "go/main.go"},
	}
	fill := strings.NewReplacer("https://issuer.example/api/bearer_token", tokenURL, "https://caller.example/hash/", hashRange)
	for i := range all {
		text, _ := files.ReadFile(all[i].Source) // The names are constants.
		all[i].Source = fill.Replace(string(text))
	}
	return all
}
