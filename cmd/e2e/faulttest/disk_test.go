package faulttest

import (
	"os"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

const (
	mebibyte = 1 << 20
	gibibyte = 1 << 30
)

// A disk is an ext4 filesystem on a loop device, which goes away with its last user.
type disk struct{ image, dir string }

// newDisk mounts a disk on dir, which must lie in a harness.TempDir. Its image is a sparse file in home.
func newDisk(t *testing.T, home, dir string, size int64) disk {
	t.Helper()
	harness.RequirePrograms(t, "mkfs.ext4", "mount")
	d := disk{filepath.Join(home, filepath.Base(dir)+".img"), dir}
	must(t, create(t, d.image).Truncate(size))
	run(t, "mkfs.ext4", "-q", "-m0", "-b4096", d.image)
	must(t, os.MkdirAll(dir, 0o700))
	d.mount(t)
	return d
}

func (d disk) mount(t *testing.T) {
	t.Helper()
	run(t, "mount", "-o", "loop,noinit_itable", d.image, d.dir)
}

// startOnDisks starts a cluster with a node for each size, whose data directory is a disk of that size.
func startOnDisks(t *testing.T, options harness.Options, sizes ...int64) (*harness.Cluster, []disk) {
	t.Helper()
	home := t.TempDir()
	c := harness.Start(t, 0, options)
	var disks []disk
	for i, size := range sizes {
		disks = append(disks, newDisk(t, home, c.Data(i), size))
		c.Add()
	}
	c.WaitHealthy()
	return c, disks
}

// freeze blocks every write to the disk until thaw is called or the test ends.
func (d disk) freeze(t *testing.T) (thaw func()) {
	t.Helper()
	harness.RequirePrograms(t, "fsfreeze")
	run(t, "fsfreeze", "--freeze", d.dir)
	thaw = sync.OnceFunc(func() { run(t, "fsfreeze", "--unfreeze", d.dir) })
	t.Cleanup(thaw)
	return thaw
}

// shutDown makes the filesystem fail every call and every page fault, as it does when its device has gone.
func (d disk) shutDown(t *testing.T) {
	t.Helper()
	const ext4Shutdown, withoutFlushing = 0x8004587d, 2
	dir, err := os.Open(d.dir)
	must(t, err)
	must(t, unix.IoctlSetPointerInt(int(dir.Fd()), ext4Shutdown, withoutFlushing))
	must(t, dir.Close())
}

func freeBytes(t *testing.T, dir string) int64 {
	t.Helper()
	var st unix.Statfs_t
	must(t, unix.Statfs(dir, &st))
	return int64(st.Bavail) * st.Bsize
}
