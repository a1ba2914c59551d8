package clustertest

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"votefs/cmd/e2e/harness"
)

func TestMain(m *testing.M) { harness.MainParallel(m, 6) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var (
	writeSynced = harness.WriteSynced
	trySynced   = harness.TrySynced
	wantContent = harness.WantContent
	randomText  = harness.RandomText
	diskBytes   = harness.DiskBytes
)

// snapshot describes everything below root, as all mounts must agree on it.
func snapshot(t *testing.T, root string, describe func(path string, info fs.FileInfo) (string, error)) map[string]string {
	t.Helper()
	found := map[string]string{}
	check(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err == nil && path != root {
			found[path[len(root)+1:]], err = describe(path, info)
		}
		return err
	}))
	return found
}

func content(path string, info fs.FileInfo) (string, error) {
	switch {
	case info.IsDir():
		return "directory", nil
	case info.Mode()&fs.ModeSymlink != 0:
		target, err := os.Readlink(path)
		return "link to " + target, err
	default:
		b, err := os.ReadFile(path)
		return string(b), err
	}
}

func wantSame(t *testing.T, where string, got, want map[string]string) {
	t.Helper()
	for path, wanted := range want {
		if found, ok := got[path]; !ok {
			t.Errorf("%s: %s is missing", where, path)
		} else if found != wanted {
			t.Errorf("%s: %s is %.80q (%d bytes), want %.80q (%d bytes)", where, path, found, len(found), wanted, len(wanted))
		}
	}
	for path := range got {
		if _, ok := want[path]; !ok {
			t.Errorf("%s: %s should not exist", where, path)
		}
	}
	if t.Failed() {
		t.FailNow()
	}
}

// wantOneLine requires a failure that says all the phrases, in a single line. Warnings may come before it.
func wantOneLine(t *testing.T, r harness.Result, phrases ...string) {
	t.Helper()
	for strings.HasPrefix(r.Stderr, "votefs: warning: ") {
		_, r.Stderr, _ = strings.Cut(r.Stderr, "\n")
	}
	if r.Code == 0 || r.Stdout != "" || !strings.HasPrefix(r.Stderr, "votefs: ") || strings.Count(r.Stderr, "\n") != 1 {
		t.Errorf("want a failure with one line of error, got %+v", r)
	}
	for _, phrase := range phrases {
		if !strings.Contains(r.Stderr, phrase) {
			t.Errorf("the error does not say %q: %s", phrase, r.Stderr)
		}
	}
}

// states is the state of each representative of the root container, as node i sees it.
func states(c *harness.Cluster, i int) map[string]string {
	found := map[string]string{}
	for _, r := range c.Status(i).Root().Representatives {
		found[r.Node] = r.State
	}
	return found
}

// returnWithAHole brings a node back without what it missed, and holds back
// repair everywhere. The others restart too, because a coordinator remembers
// its latest batches and would simply stream them to a node that was briefly away.
func returnWithAHole(c *harness.Cluster, absent int) {
	for i := range c.Size() {
		if i != absent {
			c.Stop(i)
		}
	}
	for i := range c.Size() {
		c.Restart(i, "--hold-repair")
	}
	c.WaitWritable()
}
