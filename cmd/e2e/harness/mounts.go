package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// TempDir makes a directory that any user may enter. When the test ends, the
// mounts below it are aborted and detached, and it is removed.
func TempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "votefs-test-")
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir) // the mount table has real paths
	}
	if err == nil {
		err = os.Chmod(dir, 0o755)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		abortMounts(dir)
		for _, m := range mountsBelow(dir) {
			if err := unix.Unmount(m.Mountpoint, unix.MNT_DETACH); err != nil {
				t.Errorf("unmounting %s: %v", m.Mountpoint, err)
			}
		}
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	return dir
}

// Mounts lists the mount points at or below dir, live or dead, without
// touching them.
func Mounts(dir string) []string {
	var points []string
	for _, m := range mountsBelow(dir) {
		points = append(points, m.Mountpoint)
	}
	return points
}

func mountsBelow(dir string) []*mountinfo.Info {
	mounts, _ := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
	return mounts
}

// abortMounts fails every call that waits on a FUSE mount at or below dir.
func abortMounts(dir string) {
	for _, m := range mountsBelow(dir) {
		// Any other filesystem's minor number would name somebody else's connection.
		if !strings.HasPrefix(m.FSType, "fuse") {
			continue
		}
		abort := fmt.Sprintf("/sys/fs/fuse/connections/%d/abort", m.Minor)
		if os.WriteFile(abort, []byte("1"), 0) != nil {
			// Without the control filesystem, a forced unmount aborts as well.
			_ = unix.Unmount(m.Mountpoint, unix.MNT_FORCE)
		}
	}
}
