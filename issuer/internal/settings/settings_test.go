package settings

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/hashback/hashback/internal/config"
	. "github.com/hashback/hashback/internal/testenv"
	"github.com/hashback/hashback/pkg/hashback"
)

const sample = `public_url = "https://issuer.example"
trusted_proxies = ["10.0.0.1"]
[fetch]
timeout = "3s"
[[partners]]
name = "alice"
urls = ["https://alice.example/hashback/"]
[[partners]]
name = "carol"
urls = [
  "https://carol.example/hb?id=",
  "https://carol.example/hashback/",
]
`

func load(t *testing.T, text string) (*Issuer, error) {
	file := filepath.Join(t.TempDir(), "issuer.toml")
	Check(t, os.WriteFile(file, []byte(text), 0o600))
	return Load(Must(config.Read(file)))
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	crlf := strings.ReplaceAll(sample, "\n", "\r\n")
	for name, text := range map[string]string{
		"BOM": "\ufeff" + sample, "CRLF": crlf, "CR": strings.ReplaceAll(sample, "\n", "\r"),
		"UTF-16LE": Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)),
		"UTF-16BE": Must(unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(crlf)),
		"capitals": strings.NewReplacer("carol.example", "Carol.EXAMPLE:443", `issuer.example"`, `Issuer.Example/"`).Replace(sample),
		"*":        strings.NewReplacer(`/"`, `/*"`, `="`, `=*"`).Replace(sample),
		"*.txt":    strings.ReplaceAll(sample, `/"`, `/*.txt"`),
	} {
		cfg, err := load(t, text)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if got := Must(hashback.ParseRange(cfg.Partners[1].URLs[1])).Prefix(); got != "https://carol.example/hashback/" || cfg.PublicURL != "https://issuer.example" {
			t.Errorf("%s: %s at %s", name, got, cfg.PublicURL)
		}
	}
}

func TestNearMissesNameTheirLineAndFix(t *testing.T) {
	const folder, timeout = "https://carol.example/hashback/", `timeout = "3s"`
	for _, tc := range []struct{ old, new, line, fix string }{
		{folder, "https://carol.example/hashback", "12", `write "https://carol.example/hashback/"`},
		{folder, "http://carol.example/hashback/", "12", `write "https://carol.example/hashback/"`},
		{folder, "carol.example/hashback/", "12", `write "https://carol.example/hashback/"`},
		{folder, "https:/carol.example/hashback/", "12", `write "https://carol.example/hashback/"`},
		{folder, "http://carol.example/hashback", "12", `write "https://carol.example/hashback/"`},
		{folder, "https://carol.example/hb.php", "12", `write "https://carol.example/hb.php?id="`},
		{folder, folder + "{id}.txt", "12", "placeholder"},
		{"[[partners]]\nname = \"carol\"", "[[Partners]]\nname = \"carol\"", "8", `write "partners"`},
		{timeout, `ca_file = "C:\temp\new"`, "4", "single quotes"},
		{folder, "https://carol.example/", "12", "whole site"},
		{folder, "https://carol.example", "12", "whole site"},
		{folder, "https://carol.example/*", "12", "whole site"},
		{folder, "https://*.carol.example/hb/", "12", "wildcard"},
		{folder, "https://ALICE.example/hashback/*", "12", "already belongs to alice"},
		{`name = "carol"`, `namr = "carol"`, "9", `did you mean "name"`},
		{`name = "carol"`, `name = "alice"`, "9", "used twice"},
		{`name = "carol"`, `name = “carol”`, "9", "curly quotes"},
		{`name = "carol"`, "name = \"carol\"\npins = [\"abc\"]", "10", "openssl"},
		{`["https://alice.example/hashback/"]`, `"https://alice.example/hashback/"`, "7", "square brackets"},
		{"[fetch]", "[pwh]\nserver_scheme = \"pbkdf2-sha256:i=1000000\"\n[fetch]", "4", "work hard"},
		{"[fetch]", "[pwh]\npreferred = \"pbkdf2-sha256:i=1000\"\n[fetch]", "4", "too weak"},
		{`name = "carol"`, "name = \"carol\"\naudience = \"hashback-test\"", "10", "anyone"},
		{"[fetch]", "[fecth]", "3", `did you mean "fetch"`},
		{timeout, `timeout = "3"`, "4", "a unit"},
		{timeout, `timeout = 3`, "4", "a unit"},
		{timeout, `timeout = "0s"`, "4", "out of range"},
		{timeout, `listen = ":1"`, "4", "top of the file"},
		{timeout, `ca_file = "C:\certs\ca.pem"`, "4", "single quotes"},
		{"10.0.0.1", "10.0.0.0/33", "2", "not a network"},
		{"10.0.0.1", "0.0.0.0/0", "2", "anyone"},
		{"issuer.example", "localhost:8443", "1", "yours alone"},
		{"issuer.example", "192.0.2.1", "1", "domain name"},
	} {
		_, err := load(t, strings.Replace(sample, tc.old, tc.new, 1))
		if err == nil || !strings.Contains(err.Error(), "issuer.toml:"+tc.line+": ") || !strings.Contains(err.Error(), tc.fix) {
			t.Errorf("%s: got %v; want line %s and %q", tc.new, err, tc.line, tc.fix)
		}
	}
}
