package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	. "github.com/hashback/hashback/internal/testenv"
)

func TestTheReleasesArchiveAndPackages(t *testing.T) {
	Long(t)
	Tool(t, "nfpm")
	dist := t.TempDir()
	files := strings.Fields(output(t, exec.Command("../scripts/release.sh", "v1.2.3", "linux/"+runtime.GOARCH), "DIST="+dist))
	if len(files) != 3 || strings.Count(output(t, exec.Command("env", "-C", dist, "sha256sum", "-c", "hashback-v1.2.3.sha256")), "OK") != 3 {
		t.Fatal(files)
	}
	archive, root := t.TempDir(), t.TempDir()
	output(t, exec.Command(Tool(t, "tar"), "-C", archive, "--strip-components=1", "-xf", files[0]))
	output(t, exec.Command(Tool(t, "dpkg-deb"), "--extract", files[1], root))
	for bin, docs := range map[string]string{archive: archive, root + "/usr/bin": root + "/usr/share/doc/hashback"} {
		for _, program := range []string{"issuer", "hashback", "caller"} {
			if got := output(t, exec.Command(filepath.Join(bin, program), "--version")); got != program+" version v1.2.3" {
				t.Error(got)
			}
		}
		for _, page := range append(some(t, Must(filepath.Glob(docs+"/docs/*.md"))), docs+"/README.md") {
			checkLinks(t, page)
		}
	}
	for _, tc := range []struct{ listing, config, scripts string }{
		{output(t, exec.Command("dpkg-deb", "--contents", files[1])), output(t, exec.Command("dpkg-deb", "--info", files[1], "conffiles")), output(t, exec.Command("dpkg-deb", "--info", files[1], "preinst"))},
		{output(t, exec.Command(Tool(t, "rpm"), "-qplv", files[2])), output(t, exec.Command("rpm", "-qpc", files[2])), output(t, exec.Command("rpm", "-qp", "--scripts", files[2]))},
	} {
		for _, entry := range []string{`-rwxr-xr-x .*/usr/bin/issuer`, `-rw-r----- .*root.+hashback .*/etc/hashback/issuer.toml`, `/usr/lib/systemd/system/hashback@.service`,
			`/bash-completion/completions/hashback`, `/_issuer`, `/hashback.fish`, `/licenses/modernc.org_sqlite.txt`} {
			if len(matches("(?m)("+entry+")$", tc.listing)) != 1 {
				t.Errorf("no %s in:\n%.2000s", entry, tc.listing)
			}
		}
		if len(strings.Fields(tc.config)) != 2 || !strings.Contains(tc.scripts, "useradd") {
			t.Errorf("an upgrade would replace the configuration, or no user is made: %q", tc.config)
		}
	}

	// Each server runs as its unit says, from its packaged file. The variables stand for an operator's edits.
	issuer, webroot, broker := newServer(t, "issuer"), t.TempDir(), Loopback(FreePorts(1))
	site := NewSite(t, "carol.localhost", http.StripPrefix("/hashback", http.FileServer(http.Dir(webroot))))
	run := func(kind string, env ...string) {
		line := some(t, matches(`(?m)^ExecStart=(/usr/bin/.*)$`, read(root+"/usr/lib/systemd/system/hashback@.service")))[0]
		words := strings.Fields(strings.NewReplacer("%i", kind, "/usr/", root+"/usr/", "/etc/", root+"/etc/").Replace(line))
		if !strings.Contains(read(words[3]), "\ndata_dir = \"/var/lib/hashback/"+kind+`"`) {
			t.Errorf("the %s's data_dir is not the one that its unit can write to", kind)
		}
		cmd := exec.Command(words[0], words[1:]...)
		cmd.Env = append([]string{"HASHBACK_DATA_DIR=" + t.TempDir(), "HASHBACK_FETCH_CA_FILE=" + caFile, "HASHBACK_FETCH_RESOLVE=*.localhost=127.0.0.1"}, env...)
		Start(t, cmd).AwaitLog(t, `"msg":"listening"`)
	}
	run("issuer", issuer.variables(certFile, keyFile, site.URL)...)
	write(root, "etc/hashback/caller.toml", strings.NewReplacer("https://you.example", site.URL, "/var/www/hashback", webroot,
		"https://issuer.example", issuer.URL, "127.0.0.1:8446", broker).Replace(read(root+"/etc/hashback/caller.toml")))
	run("caller")
	issuer.greets(local.get("http://"+broker+"/token/example", "HashBack-Broker", "1").token(t).BearerToken, "carol")
}

// variables set up an issuer whose one partner is carol.
func (s *server) variables(certFile, keyFile, siteURL string) []string {
	return []string{"HASHBACK_PUBLIC_URL=" + s.URL, "HASHBACK_LISTEN=" + Loopback(s.port), "HASHBACK_TLS_CERT_FILE=" + certFile, "HASHBACK_TLS_KEY_FILE=" + keyFile,
		"HASHBACK_FETCH_ALLOW_NETWORKS=127.0.0.1", fmt.Sprintf(`HASHBACK_PARTNERS={name = "carol", urls = ["%s/hashback/"]}`, siteURL)}
}

func TestTheImagesFilesRunInAChrootAsNobody(t *testing.T) {
	Long(t)
	if os.Getuid() != 0 || exec.Command(Tool(t, "unshare"), "--mount", "true").Run() != nil {
		t.Skip("a mount namespace needs root")
	}
	instruction := func(pattern string) string { return some(t, matches("(?m)^"+pattern+"$", read("../Dockerfile")))[0] }
	root, issuer, carol := t.TempDir(), newServer(t, "issuer"), newPartner(t, "carol")
	Check(t, runIn(Root(), "sh", instruction(`RUN sh (\S+) /image .*`), root))
	Check(t, runIn(root, "chown", instruction(`COPY --from=build --chown=(\S+) /data /data`), "data"))
	Check(t, runIn(root, "cp", caFile, certFile, keyFile, "."))
	if user := instruction(`USER (.*)`); !strings.Contains(jail, "--userspec="+user+" ") {
		t.Fatalf("the image runs as %s", user)
	}
	// Only the ports differ from the image's own settings.
	env := slices.Concat(strings.Fields(instruction(`ENV PATH=/usr/bin (.*)`)), issuer.variables("/cert.pem", "/key.pem", carol.URL), []string{"PATH=/usr/bin:/usr/sbin:/bin",
		"HASHBACK_ADMIN_LISTEN=" + Loopback(issuer.port+1), "HASHBACK_FETCH_CA_FILE=/ca.pem", "HASHBACK_FETCH_RESOLVE=*.localhost=127.0.0.1", "HASHBACK_DRAIN=3s"})
	jailed := func(args ...string) *exec.Cmd {
		cmd := exec.Command("sh", append([]string{"-c", jail, "sh", root}, args...)...)
		cmd.Env, cmd.SysProcAttr = env, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
		return cmd
	}
	health := decode[[]string](instruction(`HEALTHCHECK .* CMD (.*)`))
	fails(t, jailed(health...), "connection refused")
	issuer.Process = Start(t, jailed(decode[[]string](instruction(`CMD (.*)`))...)).AwaitLog(t, `"msg":"listening"`)
	output(t, jailed(health...))
	issuer.greets(issuer.tokenFor(carol, "").BearerToken, "carol")
	output(t, jailed("issuer", "backup", "/data/first.backup"))
	output(t, jailed("hashback", "--version"))
	Check(t, issuer.Process.Process.Signal(syscall.SIGTERM))
	issuer.AwaitLog(t, "draining")
	fails(t, jailed(health...), "503")
}

func TestTheLibraryBringsNoDatabaseDriver(t *testing.T) {
	Long(t)
	dir, env := t.TempDir(), publishModule(t)
	write(dir, "main.go", "package main\n\nimport _ \""+module+"/pkg/hashback\"\n\nfunc main() {}\n")
	for _, step := range [][]string{{"mod", "init", "example.com/user"}, {"get", module + "/pkg/hashback"}, {"mod", "tidy", "-e"}} { // -e passes over what only our dependencies' own tests need.
		cmd := exec.Command("go", step...)
		cmd.Dir = dir
		output(t, cmd, env...)
		sums, _ := os.ReadFile(dir + "/go.sum")
		if drivers := matches(`(pgx|sqlite|redis|goose|echo)`, string(sums)); len(drivers) > 0 || step[0] == "get" && len(sums) == 0 {
			t.Errorf("after go %s, go.sum has:\n%s", step, sums)
		}
	}
}
