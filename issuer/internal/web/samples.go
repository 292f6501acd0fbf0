package web

import (
	"net/url"
	"slices"
	"strings"

	"github.com/hashback/hashback/issuer/internal/settings"
	"github.com/hashback/hashback/pkg/hashback"
	"github.com/hashback/hashback/scripts/clients"
)

type sample struct{ Language, File, Run, Source string }

// borrowsWebsite tells whether a client can get a token here through the hash host.
func borrowsWebsite(cfg *settings.Issuer) bool {
	return cfg.HashBack.Open && cfg.HashBack.HashHost != ""
}

// samples returns the clients that speak one of drafts, each with the command that suits this issuer.
func samples(cfg *settings.Issuer, drafts []hashback.Draft) (all []sample) {
	variables := []string{"ISSUER=" + inUnicode(cfg.PublicURL), "RANGE=https://you.example/hashback/ WEBROOT=/var/www/hashback"}
	if borrowsWebsite(cfg) {
		variables[1] = "RANGE=" + inUnicode(cfg.HashBack.HashHost) + "/hash/"
	}
	if u, err := url.Parse(cfg.PublicURL); err == nil && strings.HasSuffix(u.Hostname(), ".localhost") {
		variables = append(variables, "DEV_LOCALHOST=1")
	}
	every := []hashback.Draft{hashback.Draft42, hashback.Draft41, hashback.Draft40, hashback.DraftBase}
	for _, c := range []struct {
		language, folder, file, program string
		speaks                          []hashback.Draft
	}{
		{"Shell", "", "client.sh", "sh", every[:2]},
		{"Python", "", "client.py", "python3", every},
		{"Node", "", "client.mjs", "node", every},
		{"PHP", "", "client.php", "php", every},
		{"Go", "go/", "main.go", "go run", every[:1]},
	} {
		i := slices.IndexFunc(c.speaks, func(d hashback.Draft) bool { return slices.Contains(drafts, d) })
		if i < 0 {
			continue
		}
		run := strings.Join(variables, " ")
		if i > 0 {
			run += " DRAFT=" + string(c.speaks[i])
		}
		source, _ := clients.Files.ReadFile(c.folder + c.file) // The names are constants.
		all = append(all, sample{c.language, c.file, run + " " + c.program + " " + c.file, string(source)})
	}
	return all
}
