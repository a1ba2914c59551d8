package mounttest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

func TestPosixtest(t *testing.T) {
	var scenarios []scenario
	for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
		// That one expects a process's fcntl locks to exclude each other, which POSIX forbids.
		if name != "FcntlFlockLocksFile" {
			scenarios = append(scenarios, scenario{name, func(t *testing.T, p pair) { posixtest.All[name](t, p.a) }})
		}
	}
	runScenarios(t, scenarios...)
}

func TestFeatures(t *testing.T) {
	t.Parallel()
	runScenarios(t,
		scenario{"Limits", testLimits},
		scenario{"Holes", testHoles},
		scenario{"HugeTruncation", testHugeTruncation},
		scenario{"CopyFileRange", testCopyFileRange},
		scenario{"OpenFlags", testOpenFlags},
		scenario{"Tmpfile", testTmpfile},
		scenario{"SpecialFiles", testSpecialFiles},
		scenario{"ACLs", testACLs},
		scenario{"Privileges", testPrivileges},
		scenario{"DirectoryAttributes", testDirectoryAttributes},
	)
}

func testLimits(t *testing.T, p pair) {
	longest := p.join(strings.Repeat("\xff\n\x01", 85))
	write(t, longest.a, "x")
	wantText(t, longest.b, "x")
	wantErrno(t, "a long name", os.Mkdir(longest.a+"x", 0o755), syscall.ENAMETOOLONG)

	f := open(t, longest.a, os.O_RDWR)
	writeAt(t, f, "z", 1<<63-2)
	if size := stat(t, longest.b).Size; size != 1<<63-1 {
		t.Errorf("the largest file has size %d", size)
	}
	_, err := open(t, longest.b, os.O_WRONLY|os.O_APPEND).WriteString("z")
	wantErrno(t, "appending to the largest file", err, syscall.EFBIG)

	value := bytes.Repeat([]byte{7}, 64<<10)
	for i := range 3 {
		must(t, unix.Setxattr(longest.a, fmt.Sprint("user.", i), value, 0))
	}
	wantErrno(t, "too many attribute bytes", unix.Setxattr(longest.b, "user.3", value, 0), syscall.ENOSPC)
	wantErrno(t, "a large attribute", unix.Setxattr(longest.b, "user.0", append(value, 0), 0), syscall.E2BIG)
	wantErrno(t, "an unknown namespace", unix.Setxattr(longest.b, "other.x", nil, 0), syscall.EOPNOTSUPP)
	must(t, unix.Removexattr(longest.a, "user.0"))
	must(t, unix.Setxattr(longest.b, "user.3", value, 0))
}

func testHoles(t *testing.T, p pair) {
	p = p.join("file")
	a := open(t, p.a, os.O_CREATE|os.O_RDWR)
	writeAt(t, a, strings.Repeat("x", 300<<10), 0)
	writeAt(t, a, "y", 1<<30)
	must(t, a.Truncate(2<<30))
	must(t, unix.Fallocate(int(a.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 8<<10, 192<<10))

	b := open(t, p.b, os.O_RDONLY)
	var edges []int64
	for at, whence := int64(0), unix.SEEK_HOLE; ; whence = unix.SEEK_HOLE + unix.SEEK_DATA - whence {
		var err error
		if at, err = b.Seek(at, whence); err != nil {
			wantErrno(t, "seeking past the data", err, syscall.ENXIO)
			break
		}
		edges = append(edges, at)
	}
	if want := []int64{8 << 10, 200 << 10, 300 << 10, 1 << 30, 1<<30 + 4096}; !slices.Equal(edges, want) {
		t.Errorf("holes and data change at %d, want %d", edges, want)
	}
	if used := stat(t, p.b).Blocks * 512; used != 112<<10 {
		t.Errorf("the file uses %d bytes, want %d", used, 112<<10)
	}
}

// testHugeTruncation frees more blocks than one transaction may, and grows the file again at once.
func testHugeTruncation(t *testing.T, p pair) {
	const blocks, blockBytes = 10_000, 64 << 10
	p = p.join("file")
	a := open(t, p.a, os.O_CREATE|os.O_RDWR)
	for i := range int64(blocks) {
		writeAt(t, a, "x", i*blockBytes)
	}
	must(t, a.Truncate(1))
	must(t, os.Truncate(p.b, blocks*blockBytes))
	_, err := a.Seek(4096, unix.SEEK_DATA)
	wantErrno(t, "seeking data that was cut off", err, syscall.ENXIO)
	if used := stat(t, p.a).Blocks * 512; used != 4096 {
		t.Errorf("the file uses %d bytes", used)
	}
}

func testCopyFileRange(t *testing.T, p pair) {
	text := strings.Repeat("0123456", 400_000)
	write(t, p.join("from").a, text)
	from, to := open(t, p.join("from").b, os.O_RDONLY), open(t, p.join("to").b, os.O_CREATE|os.O_WRONLY)
	fromOffset, toOffset := int64(5), int64(2)
	if n, err := unix.CopyFileRange(int(from.Fd()), &fromOffset, int(to.Fd()), &toOffset, 1<<30, 0); n != len(text)-5 {
		t.Fatalf("copied %d bytes: %v", n, err)
	}
	wantText(t, p.join("to").a, "\x00\x00"+text[5:])
}

func testOpenFlags(t *testing.T, p pair) {
	p = p.join("file")
	for _, flags := range []int{os.O_SYNC, syscall.O_DIRECT, os.O_SYNC | os.O_APPEND, syscall.O_DIRECT | os.O_APPEND} {
		text := strings.Repeat(fmt.Sprintf("%8x", flags), 1024)
		_, err := open(t, p.a, os.O_CREATE|os.O_TRUNC|os.O_WRONLY|flags).WriteString(text)
		must(t, err)
		got, err := io.ReadAll(open(t, p.b, os.O_RDONLY|flags))
		if err != nil || string(got) != text {
			t.Errorf("flags %#x: read %d bytes, %v", flags, len(got), err)
		}
	}
}

func testTmpfile(t *testing.T, p pair) {
	fd, err := unix.Open(p.a, unix.O_TMPFILE|unix.O_RDWR, 0o640)
	if errors.Is(err, syscall.EOPNOTSUPP) {
		t.Skip("O_TMPFILE needs Linux 6.1")
	}
	must(t, err)
	f := os.NewFile(uintptr(fd), "tmpfile")
	writeAt(t, f, "kept", 0)
	p = p.join("file")
	must(t, unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", fd), unix.AT_FDCWD, p.a, unix.AT_SYMLINK_FOLLOW))
	must(t, f.Close())
	wantText(t, p.b, "kept")
	if st := stat(t, p.b); st.Nlink != 1 || st.Mode != syscall.S_IFREG|0o640 {
		t.Errorf("the linked file has %d links and mode %o", st.Nlink, st.Mode)
	}
}

func testSpecialFiles(t *testing.T, p pair) {
	for kind, device := range map[uint32]uint64{
		syscall.S_IFIFO: 0, syscall.S_IFSOCK: 0, syscall.S_IFCHR: unix.Mkdev(1, 3), syscall.S_IFBLK: unix.Mkdev(259, 70000),
	} {
		node := p.join(fmt.Sprint(kind))
		must(t, unix.Mknod(node.a, kind|0o600, int(device)))
		if st := stat(t, node.b); st.Mode != kind|0o600 || st.Rdev != device || st.Ino != stat(t, node.a).Ino {
			t.Errorf("type %o came out as %+v", kind, st)
		}
	}
	fifo := p.join(fmt.Sprint(syscall.S_IFIFO))
	f := open(t, fifo.a, os.O_RDWR)
	must(t, os.Remove(fifo.b))
	if info, err := f.Stat(); err != nil || info.Mode().Type() != os.ModeNamedPipe {
		t.Errorf("fstat of a removed fifo: %v, %v", info, err)
	}
}

const asNobody = "setpriv --reuid 65534 --regid 65534 --clear-groups "

func testACLs(t *testing.T, p pair) {
	harness.RequirePrograms(t, "setfacl", "setpriv")
	readable := func(want bool) {
		t.Helper()
		if _, err := shell(p.b, asNobody+"cat d/e/file"); (err == nil) != want {
			t.Errorf("readable should be %v: %v", want, err)
		}
	}
	sh(t, p.a, "umask 077; mkdir -m 755 d; setfacl -d -m u:65534:rwx,g::r,o::- d; mkdir d/e; echo x > d/e/file")
	const want = "user::rw-\nuser:65534:rwx\ngroup::r--\nmask::rw-\nother::---"
	if got := sh(t, p.b, "getfacl -cnE d/e/file"); got != want {
		t.Errorf("the file inherited\n%s\nwant\n%s", got, want)
	}
	readable(true)
	sh(t, p.a, "chmod 600 d/e/file")
	readable(false)
	sh(t, p.a, "chmod 640 d/e/file")
	readable(true)
	sh(t, p.a, "setfacl -n -m u:65534:- d/e/file")
	readable(false)
	sh(t, p.a, "setfacl -b d/e/file; setfacl -m o::r d/e/file")
	readable(true)
	if mode := stat(t, p.join("d/e/file").b).Mode & 0o777; mode != 0o644 {
		t.Errorf("the ACL left mode %o", mode)
	}
}

func testPrivileges(t *testing.T, p pair) {
	harness.RequirePrograms(t, "setpriv")
	file := p.join("file")
	netRaw := []byte{1, 0, 0, 2, 0, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0}
	for command, mode := range map[string]uint32{
		asNobody + "sh -c 'echo x >> file'":  0o777,
		asNobody + "sh -c 'echo x 1<> file'": 0o777,
		asNobody + "sh -c ': > file'":        0o777,
		asNobody + "truncate -s 1 file":      0o777,
		asNobody + "fallocate -l 99 file":    0o777,
		"chown 0 file":                       0o777,
		"echo x >> file":                     0o6777,
	} {
		write(t, file.a, "text")
		must(t, syscall.Chmod(file.a, 0o6777))
		must(t, unix.Setxattr(file.a, "security.capability", netRaw, 0))
		sh(t, p.b, command)
		if a, b := stat(t, file.a).Mode&0o7777, stat(t, file.b).Mode&0o7777; a != mode || b != mode {
			t.Errorf("%s: modes %o and %o, want %o", command, a, b, mode)
		}
		_, err := unix.Getxattr(file.a, "security.capability", nil)
		wantErrno(t, "capabilities after "+command, err, syscall.ENODATA)
	}

	sh(t, p.a, "mkdir shared; chgrp 77 shared; chmod 3777 shared; touch shared/roots")
	sh(t, p.b, asNobody+"mkdir shared/sub; if "+asNobody+"rm -f shared/roots; then false; fi")
	if st := stat(t, p.join("shared/sub").a); st.Gid != 77 || st.Mode&syscall.S_ISGID == 0 {
		t.Errorf("a directory in a setgid one has group %d and mode %o", st.Gid, st.Mode)
	}
}

func testDirectoryAttributes(t *testing.T, p pair) {
	p.both(t, func(host int, dir string) error {
		_, err := shell(dir, fmt.Sprintf("mkdir %[1]d-1 %[1]d-2 %[1]d-3; mv %[1]d-2 %[1]d-1; touch %[1]d-f", host))
		return err
	})
	if links := stat(t, p.a).Nlink; links != 6 {
		t.Errorf("a directory with 4 subdirectories has %d links", links)
	}

	// Both mounts are writing here, so one may keep its change to the times to itself for a moment.
	before := time.Now()
	write(t, p.join("last").b, "")
	changed := func(dir string) error {
		if info, err := os.Stat(dir); err != nil || info.ModTime().Before(before) {
			return fmt.Errorf("%s has an old mtime: %w", dir, err)
		}
		return nil
	}
	must(t, changed(p.b))
	harness.Eventually(t, func() error { return changed(p.a) })
}
