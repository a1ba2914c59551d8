package mounttest

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"votefs/cmd/e2e/harness"
)

func TestMain(m *testing.M) { harness.MainParallel(m, 4) }

// repeats is how often a race is run: a tenth as often with -short, which is for emulated machines.
func repeats(n int) int {
	if testing.Short() {
		return (n + 9) / 10
	}
	return n
}

// A pair is one fresh directory, as the mounts of two hosts see it.
type pair struct{ a, b string }

func newPair(t *testing.T, c *harness.Cluster, a, b int) pair {
	t.Helper()
	dir, err := os.MkdirTemp(c.Mount(a), "test")
	must(t, err)
	must(t, os.Chmod(dir, 0o755))
	return pair{dir, filepath.Join(c.Mount(b), filepath.Base(dir))}
}

func (p pair) join(name string) pair { return pair{filepath.Join(p.a, name), filepath.Join(p.b, name)} }

// both runs work on both hosts at once.
func (p pair) both(t *testing.T, work func(host int, path string) error) {
	t.Helper()
	var group errgroup.Group
	group.Go(func() error { return work(0, p.a) })
	group.Go(func() error { return work(1, p.b) })
	must(t, group.Wait())
}

type scenario struct {
	name string
	test func(*testing.T, pair)
}

var complaint = regexp.MustCompile(`ERROR|DATA RACE|lost\+found`)

// runScenarios shares one healthy cluster among scenarios. Neither mount is the first node's.
func runScenarios(t *testing.T, scenarios ...scenario) {
	c := harness.Start(t, 3, harness.Options{})
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) { s.test(t, newPair(t, c, 1, 2)) })
	}
	for i := range c.Size() {
		if complaint.MatchString(c.Log(i)) {
			t.Errorf("node %s complained", c.Name(i))
		}
	}
}

// bystanders returns the coordinator and the two other nodes.
func bystanders(c *harness.Cluster) (coordinator, a, b int) {
	coordinator = c.Coordinator()
	return coordinator, (coordinator + 1) % 3, (coordinator + 2) % 3
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErrno(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func open(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, flags, 0o644)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func write(t *testing.T, path, text string) {
	t.Helper()
	must(t, os.WriteFile(path, []byte(text), 0o644))
}

func writeAt(t *testing.T, f *os.File, text string, offset int64) {
	t.Helper()
	_, err := f.WriteAt([]byte(text), offset)
	must(t, err)
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func wantText(t *testing.T, path, want string) {
	t.Helper()
	if got := read(t, path); got != want {
		t.Fatalf("%s holds %.100q (%d bytes), want %.100q (%d bytes)", path, got, len(got), want, len(want))
	}
}

// wantTextAt reads a byte more than it expects, so that a wrong size shows too.
func wantTextAt(t *testing.T, f *os.File, offset int64, want string) {
	t.Helper()
	got := make([]byte, len(want)+1)
	n, err := syscall.Pread(int(f.Fd()), got, offset)
	must(t, err)
	if string(got[:n]) != want {
		t.Fatalf("%s holds %.100q at %d, want %.100q", f.Name(), got[:n], offset, want)
	}
}

func stat(t *testing.T, path string) syscall.Stat_t {
	t.Helper()
	var st syscall.Stat_t
	must(t, syscall.Lstat(path, &st))
	return st
}

func shell(dir, script string) (string, error) {
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		err = errors.Join(err, errors.New(script+"\n"+string(output)))
	}
	return strings.TrimSpace(string(output)), err
}

func sh(t *testing.T, dir, script string) string {
	t.Helper()
	output, err := shell(dir, script)
	must(t, err)
	return output
}

// diskBytes is the space that a node's data directory takes.
func diskBytes(c *harness.Cluster, node int) (total int64) {
	_ = filepath.WalkDir(c.Data(node), func(path string, _ fs.DirEntry, _ error) error {
		var st syscall.Stat_t
		if syscall.Lstat(path, &st) == nil {
			total += st.Blocks * 512
		}
		return nil
	})
	return total
}
