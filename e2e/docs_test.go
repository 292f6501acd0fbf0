package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/hashback/hashback/internal/testenv"
)

func read(file string) string { return string(Must(os.ReadFile(file))) }

func pages() []string { return append(Must(filepath.Glob("../docs/*.md")), "../README.md") }

// matches returns the first group of each match.
func matches(pattern, text string) (all []string) {
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		all = append(all, m[1])
	}
	return all
}

func blocks(page, language string) []string {
	return matches("(?s)```"+language+"\n(.*?)```", read(page))
}

// source joins the Go files below some folders: either the tests, or the rest.
func source(t *testing.T, tests bool, dirs ...string) (all string) {
	for _, dir := range dirs {
		Check(t, filepath.WalkDir("../"+dir, func(path string, _ fs.DirEntry, err error) error {
			if strings.HasSuffix(path, ".go") && strings.HasSuffix(path, "_test.go") == tests {
				all += read(path)
			}
			return err
		}))
	}
	return all
}

func checkLinks(t *testing.T, page string) {
	for _, link := range append(matches(`\]\(([^):]*[.#][^):]*)\)`, read(page)), matches(`<img src="([^":]+)"`, read(page))...) {
		file, anchor, _ := strings.Cut(link, "#")
		target := filepath.Join(filepath.Dir(page), file)
		if file == "" {
			target = page
		}
		heading := regexp.MustCompile("(?i)# " + strings.ReplaceAll(anchor, "-", "[.,]?[- ]") + "\n")
		if _, err := os.Stat(target); err != nil || anchor != "" && !heading.MatchString(read(target)) {
			t.Errorf("%s: the link %s is dead", page, link)
		}
	}
}

func TestManualNamesWhatExists(t *testing.T) {
	tests := source(t, true, "e2e", "pkg", "internal", "issuer", "caller", "certs")
	for _, page := range pages() {
		checkLinks(t, page)
		for _, name := range matches(`\b((?:Test|Fuzz)[A-Z]\w+)`, read(page)) {
			if !strings.Contains(tests, "func "+name+"(") {
				t.Errorf("%s: there is no %s", page, name)
			}
		}
		for _, block := range blocks(page, "go") {
			if flat := func(s string) string { return strings.Join(strings.Fields(s), " ") }; !strings.Contains(flat(tests), flat(block)) {
				t.Errorf("%s: this is in no test or example:\n%s", page, block)
			}
		}
	}
}

func TestManualNamesEveryKeyAndCode(t *testing.T) {
	keys := read("../docs/configuration.md") + read("../docs/limits.md") + read("../docs/passwords.md")
	for _, key := range matches(`toml:"(\w+)"`, source(t, false, "internal", "issuer", "caller")) {
		if !regexp.MustCompile("([`.]|### )" + key + "[`. \n]").MatchString(keys) {
			t.Errorf("the key %s is not documented", key)
		}
	}
	codes := read("../pkg/hashback/error.go") + read("../internal/problem/problem.go")
	for _, code := range matches(`(?m)^\t\w+ += "(\w+)"$`, codes) {
		if !strings.Contains(read("../docs/errors.md"), "| `"+code+"`") {
			t.Errorf("the code %s is not documented", code)
		}
	}
}

func TestManualsConfigurationsAreValid(t *testing.T) {
	for _, page := range pages() {
		for _, block := range blocks(page, "toml") {
			kind := "issuer"
			if strings.HasPrefix(block, "# caller.toml") {
				kind = "caller"
			}
			if !regexp.MustCompile(`(?m)^public_url`).MatchString(block) {
				block = "public_url = \"https://issuer.example\"\ntrusted_proxies = [\"127.0.0.1\"]\n" + block
			}
			output(t, command(kind, "check-config", "--config", write(t.TempDir(), filepath.Base(page)+".toml", block)))
		}
	}
}

func TestManualsCommandsRun(t *testing.T) {
	t.Parallel()
	Tool(t, "curl")
	Tool(t, "jq")
	port := FreePorts(4)
	env := append(devEnv(t, port), "PATH="+shared+string(os.PathListSeparator)+os.Getenv("PATH"), "no_proxy=*")
	shell := func(script string) *exec.Cmd {
		cmd := exec.Command(Tool(t, "bash"), "-ec", script)
		cmd.Env = append(os.Environ(), env...)
		return cmd
	}
	for _, program := range []string{"issuer", "hashback"} {
		Start(t, shell("exec "+program+" serve --dev")).AwaitLog(t, `"msg":"listening"`)
	}
	ran := map[string]bool{}
	for _, page := range pages() {
		for _, line := range matches(`(?m)^(.* --dev\b.*)$`, strings.Join(blocks(page, "sh"), "")) {
			if line, _, _ = strings.Cut(line, "   #"); !strings.Contains(line, " serve ") && !ran[line] {
				ran[line] = true
				output(t, shell(line))
			}
		}
	}
	if len(ran) < 5 {
		t.Errorf("only %v ran", ran)
	}
	for scheme, marker := range map[string]string{"pihole": "/api/auth", "digest": "--digest"} {
		output(t, shell("echo 'a password' | issuer users add bob --dev --scheme "+scheme))
		for _, block := range blocks("../docs/passwords.md", "sh") {
			if strings.Contains(block, marker) {
				block = strings.NewReplacer("issuer.example", fmt.Sprint("issuer.localhost:", port), "-u bob", "-u 'bob:a password'").Replace(block)
				reply{status: 200, body: output(t, shell("export CURL_CA_BUNDLE=$XDG_CACHE_HOME/hashback/ca.pem\n"+block))}.token(t)
			}
		}
	}
}

func startApache(t *testing.T, port int, site string) {
	apache, dir := Tool(t, "apache2"), t.TempDir()
	conf := fmt.Sprintf("ServerName carol.localhost\nListen %s\nPidFile pid\nErrorLog error.log\nDefaultRuntimeDir .\n", Loopback(port))
	for _, module := range []string{"mpm_event", "authz_core", "alias", "ssl"} {
		conf += fmt.Sprintf("LoadModule %s_module /usr/lib/apache2/modules/mod_%[1]s.so\n", module)
	}
	conf += fmt.Sprintf("<VirtualHost *>\nSSLEngine on\nSSLCertificateFile %s\nSSLCertificateKeyFile %s\n%s</VirtualHost>\n", certFile, keyFile, site)
	Start(t, exec.Command(apache, "-X", "-d", dir, "-f", write(dir, "apache.conf", conf))).AwaitPort(t, port)
}

func TestManualsWebServersPublish(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T, int, string){
		"apache": startApache,
		"nginx": func(t *testing.T, port int, site string) {
			startNginx(t, port, fmt.Sprintf("server { listen %s ssl; ssl_certificate %s; ssl_certificate_key %s;\n%s}", Loopback(port), certFile, keyFile, site))
		},
	} {
		t.Run(name, func(t *testing.T) {
			port, root := FreePorts(1), t.TempDir()
			site := fmt.Sprintf("https://carol.localhost:%d", port)
			start(t, port, strings.ReplaceAll(blocks("../docs/partner.md", name)[0], "/var/www/hashback", root))
			issuer := newServer(t, "issuer").configure("[hashback]\nstrict = true\n%s", partnerTable("carol", site)).start()
			issuer.greets(output(t, command("hashback", "token", issuer.URL, "--ca-file", caFile, "--verify-url", site+"/hashback/", "--webroot", root)), "carol")
		})
	}
}
