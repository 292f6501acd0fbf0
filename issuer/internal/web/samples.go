package web

import (
	"strings"

	"github.com/hashback/hashback/scripts/clients"
)

type sample struct{ Language, File, Run, Source string }

// samples returns the sample clients with their defaults set to a token URL and a range.
func samples(tokenURL, hashRange string) []sample {
	fill := strings.NewReplacer("https://issuer.example/api/bearer_token", tokenURL, "https://caller.example/hash/", hashRange)
	source := func(name string) string {
		text, _ := clients.Files.ReadFile(name) // The names are constants.
		return fill.Replace(string(text))
	}
	return []sample{
		{"Shell", "client.sh", "sh client.sh", source("client.sh")},
		{"Python", "client.py", "python3 client.py", source("client.py")},
		{"Node", "client.mjs", "node client.mjs", source("client.mjs")},
		{"Go", "main.go", "go run main.go", source("go/main.go")},
	}
}
