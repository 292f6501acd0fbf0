package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	. "github.com/hashback/hashback/internal/testenv"
	. "github.com/hashback/hashback/internal/testenv/stores"
)

// jail mounts $1 read-only, with only its /data writable, and runs the rest there
// as nobody. The mounts are in the process's own namespace, and end with it.
const jail = `set -e; root=$1; shift
mount --bind "$root" "$root"
[ ! -d "$root/data" ] || mount --bind "$root/data" "$root/data"
mount -o remount,bind,ro "$root"
if touch "$root/probe" 2>/dev/null; then echo the root is writable >&2; exit 1; fi
exec chroot --userspec=65534:65534 --groups=65534 "$root" "$@"`

func TestTheIssuerRunsAsNobodyOnAReadOnlyRoot(t *testing.T) {
	t.Parallel()
	if os.Getuid() != 0 || exec.Command(Tool(t, "unshare"), "--mount", "true").Run() != nil {
		t.Skip("a mount namespace needs root")
	}
	binary := command("issuer").Path
	libraries, _ := exec.Command("ldd", binary).Output() // It fails for a static binary, which needs none.
	for _, database := range []string{"SQLite", "PostgreSQL"} {
		t.Run(database, func(t *testing.T) {
			t.Parallel()
			root, issuer, carol := OpenDir(t), newServer(t, "issuer"), newPartner(t, "carol")
			Check(t, os.Chmod(root, 0o755))
			Check(t, runIn(root, "cp", binary, caFile, certFile, keyFile, "."))
			for _, library := range matches(`(/\S+) \(0x`, string(libraries)) {
				Check(t, runIn(root, "install", "-D", library, "."+library))
			}
			env := []string{
				"PATH=" + os.Getenv("PATH"), "HASHBACK_PUBLIC_URL=" + issuer.URL, "HASHBACK_LISTEN=" + Loopback(issuer.port),
				"HASHBACK_TLS_CERT_FILE=/cert.pem", "HASHBACK_TLS_KEY_FILE=/key.pem", "HASHBACK_FETCH_CA_FILE=/ca.pem",
				"HASHBACK_FETCH_ALLOW_NETWORKS=127.0.0.1, ::1", "HASHBACK_FETCH_RESOLVE=*.localhost=127.0.0.1",
				"HASHBACK_PORT=tcp://127.0.0.1:443", "HASHBACK_SERVICE_HOST=127.0.0.1", "HASHBACK_COLOUR=blue",
			}
			if database == "SQLite" {
				Check(t, os.Mkdir(filepath.Join(root, "data"), 0o700))
				Check(t, os.Chown(filepath.Join(root, "data"), 65534, 65534))
				env = append(env, "HASHBACK_DATA_DIR=/data")
			} else {
				write(root, "postgres", Postgres(t)+"\n")
				env = append(env, "HASHBACK_STATE_POSTGRES_URL_FILE=/postgres", "HASHBACK_STATE_REDIS_URL="+StartRedis(t).URL)
			}
			jailed := func(args ...string) *exec.Cmd {
				cmd := exec.Command("sh", append([]string{"-c", jail, "sh", root, "/issuer"}, args...)...)
				cmd.Env, cmd.SysProcAttr = env, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
				return cmd
			}
			issuer.Process = Start(t, jailed("serve")).AwaitLog(t, `"msg":"HASHBACK_COLOUR is not a setting`).AwaitLog(t, `"msg":"listening"`)
			if owner := Must(os.Stat(fmt.Sprint("/proc/", issuer.Process.Process.Pid))).Sys().(*syscall.Stat_t).Uid; owner != 65534 {
				t.Errorf("the issuer runs as %d", owner)
			}
			output(t, jailed("partners", "add", "carol", "--url", carol.folder()))
			issuer.greets(issuer.tokenFor(carol, "").BearerToken, "carol")
			output(t, jailed("keys", "rotate"))
			output(t, jailed("partners", "list"))
		})
	}
}
