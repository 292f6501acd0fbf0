package e2e

import (
	"fmt"
	"html"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
)

func TestThePHPClientOnThePartnersOwnSite(t *testing.T) {
	t.Parallel()
	temporary := t.TempDir()
	php, root := startPHP(t, 10, "-d", "sys_temp_dir="+temporary)
	// The site is careless: it serves the temporary folder too, and runs the scripts there.
	Check(t, os.Symlink(temporary, root+"/tmp"))
	hashRange, webroot := startWebsite(t, root, fmt.Sprintf(`location ~ \.php$ { fastcgi_pass %s; fastcgi_param REQUEST_METHOD $request_method;
		fastcgi_param QUERY_STRING $query_string; fastcgi_param DOCUMENT_ROOT $document_root; fastcgi_param SCRIPT_FILENAME $request_filename; }`, php))
	issuer, site := issuerFor(t, hashRange, ""), strings.TrimSuffix(hashRange, "hashback/")
	// The delay holds the first exchange open while the other requests arrive.
	slow := StartRelay(t, Loopback(issuer.port), 100*time.Millisecond)
	write(root, "client.php", read(samplePath("client.php")))
	write(root, "index.php", fmt.Sprintf(`<?php require "client.php";
		try {
			echo (new HashBack\Client("https://issuer.localhost:%d", %q, webroot: %q, cache: $_GET["cache"] ?? null, caFile: %q, devLocalhost: true))->token();
		} catch (HashBack\HashBackError $e) { echo $e->getMessage(); }`, slow.Port, hashRange, webroot, caFile))

	replies := AtOnce(10, func(int) reply { return local.get(site + "index.php") })
	for _, r := range replies {
		r.want(t, 200, replies[0].body)
	}
	if issuer.greets(replies[0].body, "carol"); issuer.metric(`hashback_requests_total{code="ok",route="/api/bearer_token"}`) != 1 {
		t.Error("there was more than one exchange")
	}
	wantEmpty(t, webroot)
	for _, file := range some(t, Must(filepath.Glob(temporary+"/*/*"))) {
		if got := local.get(site+"tmp"+strings.TrimPrefix(file, temporary)).want(t, 200); !strings.Contains(read(file), replies[0].body) || got.body != "" {
			t.Errorf("the cache holds no token, or a visitor gets %.40q", got.body)
		}
	}
	if got := local.get(site+"client.php").want(t, 200); got.body != "" {
		t.Errorf("the client itself prints %.40q", got.body)
	}
	local.get(site+"index.php?cache="+root+"/cache").want(t, 200, "would publish the token")
	open := t.TempDir()
	Check(t, os.Chmod(open, 0o755))
	local.get(site+"index.php?cache="+open).want(t, 200, "mode 700")
}

func TestThePageOffersTheClientsThatSuitTheIssuer(t *testing.T) {
	t.Parallel()
	offered := func(issuer *server) [][]string {
		return regexp.MustCompile(`(?s)data-file="([^"]+)".*?run <code>([^<]+)</code>.*?<pre[^>]*>(.*?)</pre>`).FindAllStringSubmatch(local.get(issuer.at("/")).body, -1)
	}
	run := func(t *testing.T, issuer *server, count int, subject string, typed *strings.Replacer) {
		if len(offered(issuer)) != count {
			t.Fatalf("the page has %d clients", len(offered(issuer)))
		}
		for _, s := range offered(issuer) {
			t.Run(s[1], func(t *testing.T) {
				if s[1] != "main.go" {
					clientCommand(t, s[1], "", "", "") // This skips it if its tools are missing.
				}
				cmd := exec.Command(Tool(t, "sh"), "-c", typed.Replace(s[2]))
				cmd.Dir = filepath.Dir(write(t.TempDir(), s[1], html.UnescapeString(s[3])))
				issuer.greetsReply(output(t, cmd, "CA_FILE="+caFile, "CACHE=", "no_proxy=*"), subject)
			})
		}
	}
	t.Run("a test API", func(t *testing.T) {
		issuer, caller := testAPI(t, "")
		run(t, issuer, 5, caller.URL+"/hash/", strings.NewReplacer())
	})
	t.Run("partners alone, without draft 4.2", func(t *testing.T) {
		hashRange, webroot := startWebsite(t, t.TempDir(), "")
		run(t, issuerFor(t, hashRange, `drafts = ["4-0", "4.1"]`), 4, "carol", strings.NewReplacer("https://you.example/hashback/", hashRange, "/var/www/hashback", webroot))
	})
}
