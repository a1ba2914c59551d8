package mounttest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// TestWhatTheKernelHolds is about mounts, working directories and descriptors that involve no open file.
func TestWhatTheKernelHolds(t *testing.T) {
	t.Parallel()
	runScenarios(t,
		scenario{"mounts below", mountsOutliveHarmlessCalls},
		scenario{"a file mounted over", privateFileStaysMounted},
		scenario{"a bound file", boundFileOutlivesItsName},
		scenario{"removed but open", removedDirectoryAndFifoWork},
		scenario{"overlay", overlayWritesToTheMount},
		scenario{"file handles", handlesOpenOnAnyMount},
	)
}

func mountAt(t *testing.T, source, target, fsType string, flags uintptr, options string) {
	t.Helper()
	must(t, unix.Mount(source, target, fsType, flags, options))
	t.Cleanup(func() { _ = unix.Unmount(target, unix.MNT_DETACH) })
}

func mountsOutliveHarmlessCalls(t *testing.T, p pair) {
	for i, script := range []string{
		"touch new", "ls -lR", "mkdir -p app/volume", "chmod -R g+w .", "mv other moved", "rmdir other", "! rmdir app",
		"! mv -T other app", "rmdir app/leaf; ! rmdir app", "touch f; mv f app", "touch $(seq 100)",
	} {
		dir := p.join(fmt.Sprint(i))
		sh(t, p.a, fmt.Sprintf("mkdir -p %d/app/volume %[1]d/app/leaf %[1]d/other", i))
		volume := filepath.Join(dir.a, "app/volume")
		mountAt(t, "test", volume, "tmpfs", 0, "")
		inside := open(t, filepath.Dir(volume), os.O_RDONLY)
		sh(t, dir.b, script)
		if !strings.Contains(read(t, "/proc/self/mounts"), " "+volume+" ") {
			t.Errorf("%q on another host has unmounted a directory", script)
		}
		if path, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", inside.Fd())); path != filepath.Dir(volume) {
			t.Errorf("after %q, an open directory's path is %q", script, path)
		}
	}
}

func privateFileStaysMounted(t *testing.T, p pair) {
	private := filepath.Join(t.TempDir(), "private")
	write(t, private, "private")
	const dirs = 4
	for i := range dirs {
		must(t, os.Mkdir(p.join(fmt.Sprint(i)).a, 0o755))
		write(t, p.join(fmt.Sprint(i, "/env")).a, "shared")
		mountAt(t, private, p.join(fmt.Sprint(i, "/env")).a, "", unix.MS_BIND, "")
	}
	// A recall takes more the longer a name has gone unused.
	for i := range dirs {
		write(t, p.join(fmt.Sprint(i, "/sibling")).b, "")
		wantText(t, p.join(fmt.Sprint(i, "/env")).a, "private")
		time.Sleep(time.Second)
	}
}

func boundFileOutlivesItsName(t *testing.T, p pair) {
	var binds []string
	for i, dir := range []string{p.a, p.b} {
		name, bind := fmt.Sprint(i), filepath.Join(t.TempDir(), "bind")
		write(t, p.join(name).a, "old")
		write(t, bind, "")
		mountAt(t, p.join(name).a, bind, "", unix.MS_BIND, "")
		sh(t, dir, "echo new > new; mv new "+name)
		binds = append(binds, bind)
	}
	time.Sleep(6 * time.Second) // by when a file that nobody uses is gone
	for _, bind := range binds {
		wantText(t, bind, "old")
		write(t, bind, "rewritten")
		wantText(t, bind, "rewritten")
	}
}

func removedDirectoryAndFifoWork(t *testing.T, p pair) {
	for _, remover := range []string{p.a, p.b} {
		sh(t, p.a, "mkdir dir; mkfifo fifo")
		files := []*os.File{open(t, p.join("dir").a, os.O_RDONLY), open(t, p.join("fifo").a, os.O_RDWR)}
		sh(t, remover, "rm -r dir fifo")
		must(t, files[0].Sync())
		for _, f := range files {
			must(t, f.Chmod(0o710))
			var st unix.Stat_t
			must(t, unix.Fstat(int(f.Fd()), &st))
			if st.Mode&0o777 != 0o710 || st.Nlink != 0 {
				t.Errorf("%s has mode %o and %d links", f.Name(), st.Mode, st.Nlink)
			}
		}
	}
}

func overlayWritesToTheMount(t *testing.T, p pair) {
	local := t.TempDir()
	sh(t, local, "mkdir lower merged; echo one > lower/f")
	sh(t, p.a, "mkdir upper work")
	merged := filepath.Join(local, "merged")
	mountAt(t, "test", merged, "overlay", 0, fmt.Sprintf("lowerdir=%s/lower,upperdir=%s/upper,workdir=%[2]s/work", local, p.a))
	if names := sh(t, merged, "echo two >> f; mv f g; ls"); names != "g" {
		t.Errorf("the overlay has %q", names)
	}
	wantText(t, p.join("upper/g").b, "one\ntwo\n")
	if st := stat(t, p.join("upper/f").b); st.Mode&unix.S_IFMT != unix.S_IFCHR || st.Rdev != 0 {
		t.Errorf("the old name has mode %o and device %d, and is no whiteout", st.Mode, st.Rdev)
	}
}

// The other host's kernel has never seen the inodes, as after a restart.
func handlesOpenOnAnyMount(t *testing.T, p pair) {
	sh(t, p.a, "mkdir -p one/two; echo text > one/two/file; touch removed")
	other := open(t, filepath.Dir(p.b), os.O_RDONLY)
	handles := map[string]unix.FileHandle{}
	for _, name := range []string{"one/two/file", "one/two", "removed"} {
		handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, p.join(name).a, 0)
		must(t, err)
		handles[name] = handle
	}
	path := func(name string) string {
		fd, err := unix.OpenByHandleAt(int(other.Fd()), handles[name], unix.O_RDONLY|unix.O_CLOEXEC)
		must(t, err)
		t.Cleanup(func() { _ = unix.Close(fd) })
		return fmt.Sprint("/proc/self/fd/", fd)
	}
	wantText(t, path("one/two/file"), "text\n")
	if dir, _ := os.Readlink(path("one/two")); dir != p.join("one/two").b {
		t.Errorf("the directory is at %q", dir)
	}
	must(t, os.Remove(p.join("removed").a))
	_, err := unix.OpenByHandleAt(int(other.Fd()), handles["removed"], unix.O_RDONLY)
	wantErrno(t, "the handle of a removed file", err, unix.ESTALE)
}
