package harness

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// FirstRelease is the commit of the release that has protocol 1 and disk format 1.
const FirstRelease = "2411c631c56a14992c3dee38604a364f77497c9e"

// BinaryAt builds the votefs binary of an earlier commit. A checkout without that
// commit skips the test, or under CI fails it.
func BinaryAt(t testing.TB, commit string) string {
	t.Helper()
	RequirePrograms(t, "git", "tar")
	run := func(dir string, argv ...string) string {
		t.Helper()
		cmd := exec.Command(argv[0], argv[1:]...)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", strings.Join(argv, " "), err, out)
		}
		return strings.TrimSpace(string(out))
	}
	root := filepath.Dir(run(".", "go", "env", "GOMOD"))
	// The checkout may belong to another user than root, who runs these tests.
	git := []string{"git", "-c", "safe.directory=" + root, "-C", root}
	if r := Exec(t, git[0], append(git[1:], "cat-file", "-e", commit)...); r.Code != 0 {
		unavailable(t, "needs a git checkout with the history back to "+commit+"; try `git fetch --unshallow`. "+r.Stderr)
	}
	dir := t.TempDir()
	archive, source, binary := filepath.Join(dir, "source.tar"), filepath.Join(dir, "source"), filepath.Join(dir, "votefs")
	must(t, os.Mkdir(source, 0o755))
	run(root, append(git, "archive", "--output", archive, commit)...)
	run(source, "tar", "-xf", archive)
	run(source, "go", "build", "-buildvcs=false", "-ldflags=-w", "-o", binary, mainPackage)
	return binary
}
