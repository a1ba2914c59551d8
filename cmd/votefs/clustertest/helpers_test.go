package clustertest_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"votefs/cmd/votefs/clustertest"
)

func TestMain(m *testing.M) {
	// The tests mostly wait for leases and timeouts, so cores are not the limit.
	_ = flag.Set("test.parallel", "4")
	clustertest.Main(m)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeSynced(t *testing.T, path, content string) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	file, err := os.Create(path)
	check(t, err)
	_, err = file.WriteString(content)
	check(t, errors.Join(err, file.Sync(), file.Close()))
}

func wantContent(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Fatalf("%s holds %.40q (%d bytes), %v; want %.40q (%d bytes)", path, got, len(got), err, want, len(want))
	}
}

func randomText(size int) string {
	b := make([]byte, size)
	_, _ = rand.Read(b)
	return string(b)
}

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

// wantOneLine requires a failure that says all the phrases, in a single line.
func wantOneLine(t *testing.T, r clustertest.Result, phrases ...string) {
	t.Helper()
	if r.Code == 0 || r.Stdout != "" || !strings.HasPrefix(r.Stderr, "votefs: ") || strings.Count(r.Stderr, "\n") != 1 {
		t.Errorf("want a failure with one line of error, got %+v", r)
	}
	for _, phrase := range phrases {
		if !strings.Contains(r.Stderr, phrase) {
			t.Errorf("the error does not say %q: %s", phrase, r.Stderr)
		}
	}
}

// writer appends numbered records to a file, and syncs each one.
type writer struct {
	t      *testing.T
	name   string
	synced atomic.Int64
	stop   atomic.Bool
	done   chan struct{}
	err    error         // set before done is closed
	stall  time.Duration // likewise: the longest that one record took
}

func record(i int64) []byte { return fmt.Appendf(nil, "%015d\n", i) }

func startWriter(t *testing.T, mount string) *writer {
	t.Helper()
	w := &writer{t: t, name: "records-" + rand.Text(), done: make(chan struct{})}
	file, err := os.Create(filepath.Join(mount, w.name))
	check(t, err)
	go func() {
		defer close(w.done)
		w.err = errors.Join(w.run(file), file.Close())
	}()
	t.Cleanup(func() { w.stop.Store(true) })
	w.progress()
	return w
}

func (w *writer) run(file *os.File) error {
	for ; !w.stop.Load(); time.Sleep(5 * time.Millisecond) {
		start := time.Now()
		if _, err := file.Write(record(w.synced.Load())); err != nil {
			return err
		}
		if err := file.Sync(); err != nil {
			return err
		}
		w.synced.Add(1)
		w.stall = max(w.stall, time.Since(start))
	}
	return nil
}

// progress waits until some more records are synced.
func (w *writer) progress() {
	w.t.Helper()
	target := w.synced.Load() + 20
	clustertest.Eventually(w.t, func() error {
		select {
		case <-w.done:
			w.t.Fatalf("the writer failed at record %d: %v", w.synced.Load(), w.err)
		default:
		}
		if synced := w.synced.Load(); synced < target {
			return fmt.Errorf("the writer is stuck at record %d", synced)
		}
		return nil
	})
}

// finish requires that no call failed.
func (w *writer) finish() {
	w.t.Helper()
	w.progress()
	w.stop.Store(true)
	<-w.done
	check(w.t, w.err)
	w.t.Logf("%d records synced; the longest took %v", w.synced.Load(), w.stall.Round(time.Millisecond))
}

// verify requires exactly the synced records on a mount.
func (w *writer) verify(mount string) {
	w.t.Helper()
	var want bytes.Buffer
	for i := range w.synced.Load() {
		want.Write(record(i))
	}
	wantContent(w.t, filepath.Join(mount, w.name), want.String())
}

// states is the state of each representative of the root container, as node i sees it.
func states(c *clustertest.Cluster, i int) map[string]string {
	found := map[string]string{}
	for _, r := range c.Status(i).Root().Representatives {
		found[r.Node] = r.State
	}
	return found
}

// returnWithAHole brings a node back without what it missed, and holds back
// repair everywhere. The others restart too, because a coordinator remembers
// its latest batches and would simply stream them to a node that was briefly away.
func returnWithAHole(c *clustertest.Cluster, absent int) {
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
