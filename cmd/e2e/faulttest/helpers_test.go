package faulttest

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"votefs/cmd/e2e/harness"
)

var long = flag.Bool("long", false, "run the long forms: every damage, 1 GiB disks, a minute alone, bounds on stalls")

func TestMain(m *testing.M) { harness.MainParallel(m, 6) }

func sized[T any](short, full T) T {
	if *long {
		return full
	}
	return short
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run runs a program that has to succeed.
func run(t *testing.T, program string, args ...string) {
	t.Helper()
	if r := harness.Exec(t, program, args...); r.Code != 0 {
		t.Fatalf("%s %s: %+v", program, strings.Join(args, " "), r)
	}
}

func create(t *testing.T, path string) *os.File {
	t.Helper()
	f, err := os.Create(path)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

// files holds contents by name.
type files map[string]string

// add writes and syncs files of sizes from a few bytes to several blocks.
func (f files) add(t *testing.T, mount string) {
	t.Helper()
	for range 4 {
		for _, size := range []int{100, 3000, 20_000, 200_000} {
			f.put(t, mount, size)
		}
	}
}

// addLarge writes and syncs more than a store's journal holds.
func (f files) addLarge(t *testing.T, mount string) {
	t.Helper()
	f.put(t, mount, 5*mebibyte)
}

func (f files) put(t *testing.T, mount string, size int) {
	t.Helper()
	name := fmt.Sprint("file-", len(f))
	f[name] = harness.RandomText(size)
	harness.WriteSynced(t, filepath.Join(mount, name), f[name])
}

func (f files) verify(t *testing.T, mount string) {
	t.Helper()
	for name, content := range f {
		harness.WantContent(t, filepath.Join(mount, name), content)
	}
}

// verifyEverywhere reads on node first before the others, so that it meets its own store.
func (f files) verifyEverywhere(t *testing.T, c *harness.Cluster, first int) {
	t.Helper()
	for i := range c.Size() {
		f.verify(t, c.Mount((first+i)%c.Size()))
	}
}

// verifyAlone requires that node i has every file on its own disk, by reading there while the others are paused.
func (f files) verifyAlone(t *testing.T, c *harness.Cluster, i int) {
	t.Helper()
	signalOthers(c, i, syscall.SIGSTOP)
	dir := c.Mount(i) + "-stale"
	run(t, harness.Binary(t), "mount", dir, "-o", "stale,timeout=10s", "--data", c.Data(i))
	f.verify(t, dir)
	must(t, syscall.Unmount(dir, syscall.MNT_DETACH))
	signalOthers(c, i, syscall.SIGCONT)
}

func signalOthers(c *harness.Cluster, i int, signal os.Signal) {
	for other := range c.Size() {
		if other != i {
			c.Signal(other, signal)
		}
	}
}

func wantAllRunning(t *testing.T, c *harness.Cluster) {
	t.Helper()
	for i := range c.Size() {
		if !c.Running(i) {
			t.Fatalf("node %s has died", c.Name(i))
		}
	}
}
