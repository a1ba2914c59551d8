package mounttest

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

// watchInode returns a function that reports whether the inode now at path still exists. path must be in a stale mount,
// which keeps nothing.
func watchInode(t *testing.T, path string) (exists func() bool) {
	link := fmt.Sprint("/proc/self/fd/", open(t, path, unix.O_PATH).Fd())
	return func() bool {
		_, err := unix.Listxattr(link, nil)
		if !errors.Is(err, syscall.ESTALE) {
			must(t, err)
		}
		return err == nil
	}
}

func TestRemovedFilesGoWithTheirLastHolder(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	coordinator, a, b := bystanders(c)
	p := newPair(t, c, a, b)
	stale := c.Mount(coordinator) + "-stale"
	if r := c.Run(coordinator, "mount", stale, "-o", "stale"); r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	watcher := pair{stale + p.a[len(c.Mount(a)):], ""}
	hold := func(name string, remove func(pair) string) (*os.File, func() bool) {
		file := p.join(name)
		write(t, file.b, "data")
		harness.Eventually(t, func() error { _, err := os.Stat(watcher.join(name).a); return err })
		f, exists := open(t, file.a, os.O_RDONLY), watchInode(t, watcher.join(name).a)
		must(t, os.Remove(remove(file)))
		return f, exists
	}
	here, there := func(p pair) string { return p.a }, func(p pair) string { return p.b }
	gone := func(exists func() bool) {
		t.Helper()
		harness.Eventually(t, func() error {
			if exists() {
				return errors.New("the removed file still exists")
			}
			return nil
		})
	}

	closed1, closedHere := hold("closed-here", here)
	closed2, closedThere := hold("closed-there", there)
	killed1, killedHere := hold("killed-here", here)
	killed2, killedThere := hold("killed-there", there)
	must(t, closed1.Close())
	must(t, closed2.Close())
	gone(closedHere)
	gone(closedThere)
	// The mounts have looked at their orphans by now, and must have left these.
	wantTextAt(t, killed1, 0, "data")
	wantTextAt(t, killed2, 0, "data")
	if !killedHere() || !killedThere() {
		t.Fatal("a file that is open has been destroyed")
	}
	must(t, killed1.Sync())
	c.Kill(a)
	gone(killedHere)
	gone(killedThere)
}

func TestASparseFileCostsLittle(t *testing.T) {
	t.Parallel()
	const size = 1 << 40
	c := harness.Start(t, 3, harness.Options{})
	coordinator, writer, repaired := bystanders(c)
	file := newPair(t, c, writer, repaired).join("sparse")
	c.Stop(repaired)
	var before [3]int64
	for i := range before {
		before[i] = diskBytes(c, i)
	}

	f := open(t, file.a, os.O_CREATE|os.O_RDWR)
	offsets := []int64{0, size / 2, size - 4}
	for _, offset := range offsets {
		writeAt(t, f, "data", offset)
	}
	must(t, f.Sync())
	must(t, f.Close())
	c.Restart(repaired)
	c.WaitHealthy()
	time.Sleep(200 * time.Millisecond) // lets the copies merge what has committed

	if st := stat(t, file.b); st.Size != size || st.Blocks*512 != 3*4096 {
		t.Errorf("the file has size %d and uses %d bytes", st.Size, st.Blocks*512)
	}
	for _, offset := range offsets {
		want := "data\x00"[:min(5, size-offset)]
		got := make([]byte, len(want))
		if _, err := open(t, file.b, os.O_RDONLY).ReadAt(got, offset); err != nil || string(got) != want {
			t.Errorf("at %d: %q, %v", offset, got, err)
		}
	}
	// A restart makes new log files, which is most of this.
	for _, i := range []int{coordinator, writer, repaired} {
		grown := diskBytes(c, i) - before[i]
		if t.Logf("node %s grew by %d bytes", c.Name(i), grown); grown > 128<<10 {
			t.Fail()
		}
	}
}
