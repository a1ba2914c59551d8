package torture

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

const diskBytes = 2 << 30

// A disk is ext4 on a loop device whose medium is a file in memory. Such a file can be sealed, after which no write
// changes it. That fixes its image at one instant, with no flush of what ext4 has cached, however long copying takes.
type disk struct {
	strict
	dir    string
	medium *os.File
}

func newDisk(t *testing.T) *disk {
	harness.Require(t)
	harness.RequirePrograms(t, "losetup", "mkfs.ext4")
	d := &disk{strict: strict{t}, dir: harness.TempDir(t)}
	d.medium = d.blank()
	t.Cleanup(func() {
		// The loop device goes with the mount, as soon as the node has let go of that.
		_ = unix.Unmount(d.dir, unix.MNT_DETACH)
		_ = d.medium.Close()
	})
	d.run("mkfs.ext4", "-q", "-N", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=1", d.path())
	d.mount()
	return d
}

func (d *disk) blank() *os.File {
	fd, err := unix.MemfdCreate("votefs-disk", unix.MFD_ALLOW_SEALING|unix.MFD_CLOEXEC)
	d.must(err)
	d.must(unix.Ftruncate(fd, diskBytes))
	return os.NewFile(uintptr(fd), "medium")
}

func (d *disk) path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), d.medium.Fd()) }

// mount discards what is freed, which keeps the medium small.
func (d *disk) mount() {
	device := strings.TrimSpace(d.run("losetup", "--find", "--show", d.path()))
	err := unix.Mount(device, d.dir, "ext4", 0, "discard")
	d.run("losetup", "--detach", device) // which takes effect at the unmount
	d.must(err)
}

// cut makes every write from now on fail.
func (d *disk) cut() {
	_, err := unix.FcntlInt(d.medium.Fd(), unix.F_ADD_SEALS, unix.F_SEAL_WRITE)
	d.must(err)
}

// restore mounts a copy of the image that cut has fixed.
func (d *disk) restore() {
	image := d.blank()
	for end := int64(0); ; {
		start, err := d.medium.Seek(end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			break
		}
		d.must(err)
		end, err = d.medium.Seek(start, unix.SEEK_HOLE)
		d.must(err)
		_, err = io.Copy(io.NewOffsetWriter(image, start), io.NewSectionReader(d.medium, start, end-start))
		d.must(err)
	}
	d.must(errors.Join(unix.Unmount(d.dir, unix.MNT_DETACH), d.medium.Close()))
	d.medium = image
	d.mount()
}
