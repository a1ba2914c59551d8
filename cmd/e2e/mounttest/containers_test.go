package mounttest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
	"votefs/fs/schema"
)

// votefs runs a command against the first node.
func votefs(t *testing.T, c *harness.Cluster, line string) {
	t.Helper()
	if r := c.Run(0, strings.Fields(line)...); r.Code != 0 {
		t.Fatalf("votefs %s: %+v", line, r)
	}
}

func TestContainers(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	top := pair{c.Mount(1), c.Mount(2)}
	box := top.join("up/per/box")
	sh(t, top.a, "mkdir -p up/per/box spare; chown 7:8 up/per/box; chmod 2750 up/per/box; echo outside > file")
	must(t, unix.Setxattr(box.a, "user.note", []byte("kept"), 0))
	stat(t, box.b)
	votefs(t, c, "container create /up/per/box --votes a=1")
	votefs(t, c, "container create /up/per/box/inner --votes b=1")
	write(t, box.join("file").a, "inside")

	t.Run("the root is like the directory that it replaced", func(t *testing.T) {
		if st := stat(t, box.b); st.Uid != 7 || st.Gid != 8 || st.Mode != syscall.S_IFDIR|0o2750 || st.Nlink != 3 {
			t.Errorf("it has %+v", st)
		}
		note := make([]byte, 4)
		if _, err := unix.Getxattr(box.b, "user.note", note); err != nil || string(note) != "kept" {
			t.Errorf("its attribute is %q, %v", note, err)
		}
		if links := stat(t, top.join("up/per").b).Nlink; links != 3 {
			t.Errorf("its parent has %d links", links)
		}
	})
	t.Run("inode numbers", func(t *testing.T) {
		containers := map[uint16]bool{}
		for _, p := range []pair{top, top.join("file"), box, box.join("file"), box.join("inner")} {
			a, b := stat(t, p.a).Ino, stat(t, p.b).Ino
			if containers[schema.Container(a)] = true; a != b {
				t.Errorf("%s is %#x here and %#x there", p.a, a, b)
			}
		}
		if len(containers) != 3 {
			t.Errorf("they are in containers %v", containers)
		}
	})
	t.Run("names do not cross", func(t *testing.T) {
		wantErrno(t, "rename in", unix.Rename(top.join("file").a, box.join("new").a), syscall.EXDEV)
		wantErrno(t, "rename out", unix.Rename(box.join("file").a, top.join("new").a), syscall.EXDEV)
		wantErrno(t, "link in", unix.Link(top.join("file").a, box.join("new").a), syscall.EXDEV)
		wantErrno(t, "link out", unix.Link(box.join("file").a, top.join("new").a), syscall.EXDEV)
		sh(t, box.a, "mkdir -p d/e; cp ../../../file d/e/f; mv d/e e; mv e inner")
		wantText(t, box.join("inner/e/f").b, "outside\n")
		sh(t, box.b, "rm -r d inner/e")
	})
	t.Run("paths stay true", func(t *testing.T) {
		spare := top.join("spare").b
		for _, p := range []pair{top.join("up"), top.join("up/per"), box} {
			wantErrno(t, "rename "+p.b, unix.Rename(p.b, p.b+"2"), syscall.EBUSY)
			wantErrno(t, "rename onto "+p.b, unix.Rename(spare, p.b), syscall.EBUSY)
			wantErrno(t, "exchange "+p.b, unix.Renameat2(unix.AT_FDCWD, spare, unix.AT_FDCWD, p.b, unix.RENAME_EXCHANGE), syscall.EBUSY)
			wantErrno(t, "rmdir "+p.b, unix.Rmdir(p.b), syscall.EBUSY)
		}
		wantErrno(t, "rmdir of an empty container", unix.Rmdir(box.join("inner").b), syscall.EBUSY)
	})
	for _, options := range []string{"rw", "ro", "stale"} {
		t.Run("mounted alone "+options, func(t *testing.T) {
			dir := filepath.Join(harness.TempDir(t), "mount")
			votefs(t, c, "mount "+dir+" --container /up/per/box -o "+options)
			for _, name := range []string{".", "inner"} {
				file := filepath.Join(name, options)
				for _, text := range []string{"first", "second"} {
					write(t, box.join(file).a, text)
					if options == "stale" {
						awaitText(t, filepath.Join(dir, file), text)
					}
					wantText(t, filepath.Join(dir, file), text)
				}
				must(t, tryFlock(open(t, filepath.Join(dir, file), os.O_RDONLY), unix.LOCK_SH))
				if err := os.Remove(filepath.Join(dir, file)); options != "rw" {
					wantErrno(t, "remove", err, syscall.EROFS)
					must(t, os.Remove(box.join(file).a))
				}
				wantErrno(t, "a removed file", unix.Access(box.join(file).a, 0), syscall.ENOENT)
			}
			if got, want := stat(t, dir).Ino, stat(t, box.a).Ino; got != want {
				t.Errorf("the root is inode %#x, want %#x", got, want)
			}
		})
	}
	t.Run("removal", func(t *testing.T) {
		inner := open(t, box.join("inner").b, os.O_RDONLY)
		votefs(t, c, "container remove /up/per/box/inner")
		if _, err := unix.Openat(int(inner.Fd()), "late", unix.O_CREAT, 0o644); err == nil {
			t.Error("a file was created in a removed container")
		}
		must(t, os.Remove(box.join("file").a))
		votefs(t, c, "container remove /up/per/box")
		wantErrno(t, "its name", unix.Access(box.b, 0), syscall.ENOENT)
		sh(t, top.b, "mv up down; rmdir down/per down")
	})
}

func awaitText(t *testing.T, path, want string) {
	t.Helper()
	harness.Eventually(t, func() error {
		if got, err := os.ReadFile(path); string(got) != want {
			return fmt.Errorf("%s holds %q (%w), want %q", path, got, err, want)
		}
		return nil
	})
}

func TestADeadContainerHoldsUpNothingElse(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{Flags: []string{"-o", "timeout=0"}})
	votefs(t, c, "container create /box --votes c=1")
	file := filepath.Join(c.Mount(0), "box/file")
	write(t, file, "text")
	must(t, syncPath(file))
	c.Kill(2)
	time.Sleep(1500 * time.Millisecond) // for leases to run out

	// The first mount has used the container, and the second has not.
	for i := range 2 {
		waiter := make(chan error, 1)
		go func() {
			_, err := shell(c.Mount(i), `test "$(cat box/file)" = text`)
			waiter <- err
		}()
		defer func() { must(t, <-waiter) }()
	}
	defer c.Restart(2)
	pair{c.Mount(0), c.Mount(1)}.both(t, func(host int, dir string) error {
		_, err := shell(dir, fmt.Sprintf(`
			timeout -s KILL 10 ls -l . 2>&1 | grep 'box.*Input/output error'
			timeout -s KILL 10 sh -ec 'ls | grep box; echo text > %[1]d; sync %[1]d .'`, host))
		return err
	})
}

func TestWithOnlyAReadQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{Flags: []string{"-o", "timeout=4s"}})
	votefs(t, c, "container create /box --votes a=1,b=1,c=1 -r 2 -w 3")
	box := pair{c.Mount(0), c.Mount(1)}.join("box")
	sh(t, box.a, "mkdir dir; echo text > dir/file; echo old > held; sync .")
	held := open(t, box.join("held").a, os.O_RDWR)
	writeAt(t, held, "new", 0)
	must(t, held.Sync())
	c.Kill(2)
	time.Sleep(1500 * time.Millisecond) // for leases to run out

	// The first mount has inode numbers in hand, and the second has yet to reserve any.
	box.both(t, func(_ int, dir string) error {
		if text, err := shell(dir, "ls -lR >/dev/null; cat dir/file; sync dir/file"); text != "text" {
			return fmt.Errorf("read %q (%w)", text, err)
		}
		wantErrno(t, "mkdir in "+dir, os.Mkdir(filepath.Join(dir, "dir/new"), 0o755), syscall.EROFS)
		return nil
	})
	_, err := held.WriteAt([]byte("x"), 0)
	wantErrno(t, "write", err, syscall.EROFS)
	must(t, held.Close())
	c.Stop(1)

	c.Restart(1)
	c.Restart(2)
	c.WaitWritable()
	write(t, box.join("dir/new").b, "again")
	wantText(t, box.join("dir/new").a, "again")
}
