package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/hashback/hashback/internal/testenv"
	. "github.com/hashback/hashback/internal/testenv/stores"
)

const (
	noServer   = "warning: no server is using this database"
	leftBehind = "a filled database is left behind"
)

// tells runs a command that must succeed, and returns its standard error.
func (s *server) tells(args ...string) string {
	s.t.Helper()
	var stderr strings.Builder
	cmd := command(s.kind, append(args, "--config", s.config)...)
	if cmd.Stderr = &stderr; cmd.Run() != nil {
		s.t.Fatalf("%v: %s", args, &stderr)
	}
	return stderr.String()
}

func mentions(t *testing.T, text string, want bool, part string) {
	t.Helper()
	if strings.Contains(text, part) != want {
		t.Errorf("want %q to be there: %t, in\n%s", part, want, text)
	}
}

func postgresState(t *testing.T) string {
	return fmt.Sprintf("[state]\npostgres_url = %q\n", Postgres(t))
}

func TestBackupMovesToPostgreSQLAndBack(t *testing.T) {
	t.Parallel()
	carol, dave, files := newPartner(t, "carol"), newPartner(t, "dave"), t.TempDir()
	issuer := newServer(t, "issuer").configure("%s", allSchemes).start()
	issuer.operate("pw", "users", "add", "bob", "--scheme", "digest")
	for _, p := range []*partner{carol, dave} {
		issuer.tells("partners", "add", p.name, "--url", p.folder())
	}
	ended := issuer.tokenFor(carol, "")
	issuer.tells("tokens", "revoke", "--subject", "carol")
	issuer.tells("partners", "suspend", "dave")
	live, revoked := issuer.tokenFor(carol, ""), issuer.tokenFor(carol, "")
	issuer.revoke(revoked).want(t, 204)
	jwks, users := issuer.jwks(), issuer.operate("", "users", "list")

	for i, state := range []string{postgresState(t), ""} {
		file := filepath.Join(files, fmt.Sprint(i))
		mentions(t, issuer.tells("backup", file), false, noServer)
		if mode := Must(os.Stat(file)).Mode(); mode != 0o600 {
			t.Errorf("the backup's mode is %v", mode)
		}
		issuer.fails([]string{"backup", file}, "exists")
		issuer.fails([]string{"restore", file}, "not empty")
		issuer.Stop(syscall.SIGTERM)
		mentions(t, issuer.tells("keys", "list"), true, noServer)

		issuer.configure("%s", state+allSchemes)
		issuer.fails([]string{"restore", write(t.TempDir(), "cut", read(file)[:len(read(file))-80])}, "cut off or damaged")
		mentions(t, issuer.tells("restore", file), true, "keys rotate --revoke")
		mentions(t, issuer.tells("keys", "list"), true, noServer)
		mentions(t, issuer.start().Log(), state != "", leftBehind)
		if state != "" {
			Check(t, os.Remove(matches(`"file":"([^"]+issuer.db)"`, issuer.Log())[0]))
		}

		if issuer.jwks() != jwks || issuer.operate("", "users", "list") != users {
			t.Error("the keys or the accounts have changed")
		}
		issuer.forwardAuth(live, "").want(t, 200)
		issuer.forwardAuth(issuer.tokenFor(carol, ""), "").want(t, 200)
		issuer.forwardAuth(ended, "").want(t, 401, "revoked")
		issuer.forwardAuth(revoked, "").want(t, 401, "revoked")
		local.auth(issuer.tokenURL(), dave.header()).want(t, 400, "suspended")
		issuer.fails([]string{"partners", "add", "rival", "--url", carol.folder()}, "carol")
	}
	if left := Must(os.ReadDir(files)); len(left) != 2 {
		t.Errorf("beside two backups: %v", left)
	}
}

func TestBackupMovesReleasedData(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		for name, states := range map[string][2]string{"to PostgreSQL": {"", postgresState(t)}, "to SQLite": {postgresState(t), ""}} {
			t.Run(name, func(t *testing.T) {
				carol := newPartner(t, "carol")
				tables := wideSkew + allSchemes + carol.table()
				issuer := r.server(t, "issuer").configure("%s", states[0]+tables)
				checkWhole := fill(t, issuer, carol)
				backup := output(t, command("issuer", "backup", "-", "--config", issuer.config))
				issuer.operate("", "keys", "list") // The release would refuse a migrated database.
				issuer.Stop(syscall.SIGTERM)
				issuer.release = string(today)
				restore := command("issuer", "restore", "-", "--config", issuer.configure("%s", states[1]+tables).config)
				restore.Stdin = strings.NewReader(backup + "\n")
				output(t, restore)
				issuer.start()
				checkWhole()
			})
		}
	})
}

func TestAnUnusedDatabaseIsNamedAndNotSaved(t *testing.T) {
	t.Parallel()
	for name, state := range map[string]string{"issuer.db": "", "PostgreSQL (": postgresState(t)} {
		issuer, files := newServer(t, "issuer").configure("%s", state), t.TempDir()
		backup := []string{"backup", filepath.Join(files, "backup")}
		issuer.fails(backup, name, "no server has ever used it")
		if made := Must(os.ReadDir(issuer.dir)); len(made) != 1 {
			t.Errorf("beside the configuration: %v", made)
		}
		for _, group := range []string{"keys", "users", "partners"} {
			said := issuer.tells(group, "list")
			if mentions(t, said, true, noServer); strings.Count(said, name) != 1 {
				t.Errorf("want %s named once in\n%s", name, said)
			}
		}
		issuer.fails(backup, name, "no server has ever used it")
		if left := Must(os.ReadDir(files)); len(left) > 0 {
			t.Errorf("a failed backup left %v", left)
		}
	}
}

func TestAServerWarnsOfADatabaseLeftBehind(t *testing.T) {
	t.Parallel()
	issuer, first := newServer(t, "issuer"), postgresState(t)
	for _, step := range []struct{ state, left string }{{first, ""}, {first, ""}, {postgresState(t), "PostgreSQL"}, {"", "PostgreSQL"}, {first, "issuer.db"}} {
		log := issuer.configure("%s", step.state).start().Log()
		mentions(t, log, step.left != "", "issuer restore FILE")
		mentions(t, strings.Join(matches(`"left_behind":"([^"]*)"`, log), ""), true, step.left)
		issuer.Stop(syscall.SIGTERM)
	}
}
