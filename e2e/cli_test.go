package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	. "github.com/hashback/hashback/internal/testenv"
)

func TestCommandLines(t *testing.T) {
	t.Parallel()
	testscript.Run(t, testscript.Params{Dir: "testdata", Setup: func(env *testscript.Env) error {
		env.Setenv("PATH", shared+string(os.PathListSeparator)+env.Getenv("PATH"))
		env.Setenv("GORACE", os.Getenv("GORACE"))
		env.Setenv("CERT", certFile)
		env.Setenv("KEY", keyFile)
		return nil
	}})
}

// go test reuses a result until a file that the test touched changes, and it
// cannot see what the binaries were built from.
func TestSourcesAreWatched(t *testing.T) {
	for _, dir := range []string{"../issuer", "../caller", "../internal", "../scripts"} {
		Check(t, filepath.Walk(dir, func(_ string, _ os.FileInfo, err error) error { return err }))
	}
}
