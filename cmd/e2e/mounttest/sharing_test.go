package mounttest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

// TestWhatProgramsCountOn has the cases that trip programs on network filesystems.
func TestWhatProgramsCountOn(t *testing.T) {
	t.Parallel()
	runScenarios(t,
		scenario{"a rename has one winner", aRenameHasOneWinner},
		scenario{"moved names", movedNamesAreFound},
		scenario{"WAL", walIsForOneHostAtATime},
		scenario{"directory times", timesStayWhileADirectoryIsRead},
		scenario{"seekdir", offsetsKeepTheirNames},
		scenario{"setgid", aStrangersWriteDropsSetgid},
		scenario{"birth", birthTimesStay},
		scenario{"deadlock", deadlocksAreRefused},
	)
}

func aRenameHasOneWinner(t *testing.T, p pair) {
	jobs := repeats(300)
	sh(t, p.a, fmt.Sprintf("mkdir queue taken; cd queue; touch $(seq %d)", jobs))
	var won atomic.Int32
	p.both(t, func(_ int, dir string) error {
		for job := 1; job <= jobs; job++ {
			if err := unix.Rename(fmt.Sprint(dir, "/queue/", job), fmt.Sprint(dir, "/taken/", job)); err == nil {
				won.Add(1)
			} else if !errors.Is(err, unix.ENOENT) {
				return err
			}
		}
		return nil
	})
	if int(won.Load()) != jobs {
		t.Errorf("%d jobs had %d winners", jobs, won.Load())
	}
}

// The kernel starts a walk again only once, so the refusal that guards a rename must reach no program.
func movedNamesAreFound(t *testing.T, p pair) {
	sh(t, p.a, "mkdir -p one/two; echo text > one/two/file")
	wantText(t, p.join("one/two/file").a, "text\n")
	sh(t, p.b, "mv one/two/file one/two/f; mv one/two one/t; mv one o")
	wantText(t, p.join("o/t/f").a, "text\n")
}

func walIsForOneHostAtATime(t *testing.T, p pair) {
	sh(t, p.a, "sqlite3 db 'pragma journal_mode = wal; create table rows(host)'")
	first := startConsole(t, p.a, "sqlite3", "db")
	first.ask("insert into rows values (1); select 0;")
	sh(t, p.a, "sqlite3 db 'insert into rows values (1)'")

	second := exec.Command("sqlite3", "-cmd", ".timeout 60000", p.join("db").b, "insert into rows values (2)")
	must(t, second.Start())
	ended := make(chan error, 1)
	go func() { ended <- second.Wait() }()
	select {
	case err := <-ended:
		t.Fatalf("the second host did not wait: %v", err)
	case <-time.After(time.Second):
	}
	first.ask("insert into rows values (1); select 0;")
	first.tell(".quit")
	must(t, <-ended)
	if got := sh(t, p.a, "sqlite3 db 'pragma integrity_check; select group_concat(host) from rows'"); got != "ok\n1,1,1,2" {
		t.Errorf("the database has %q", got)
	}
}

func timesStayWhileADirectoryIsRead(t *testing.T, p pair) {
	for round, reader := range []string{p.a, p.b, p.a} {
		name := fmt.Sprint(round)
		must(t, os.Mkdir(p.join(name).a, 0o755))
		p.join(name).both(t, func(host int, dir string) (err error) {
			for i := 0; i < 30 && err == nil; i++ {
				err = os.WriteFile(fmt.Sprintf("%s/%d-%d", dir, host, i), nil, 0o644)
			}
			return err
		})
		open(t, filepath.Join(reader, name), os.O_RDONLY)
		before := stat(t, filepath.Join(reader, name))
		time.Sleep(time.Second)
		if after := stat(t, filepath.Join(reader, name)); after.Ctim != before.Ctim || after.Mtim != before.Mtim {
			t.Errorf("the times went from %v to %v with no change", before.Ctim, after.Ctim)
		}
	}
}

func offsetsKeepTheirNames(t *testing.T, p pair) {
	sh(t, p.a, "touch $(seq 1000 1399)")
	// from returns the first name after an offset, and the offset after that name.
	from := func(dir *os.File, offset int64) (string, int64) {
		_, err := dir.Seek(offset, io.SeekStart)
		must(t, err)
		buffer := make([]byte, 32)
		n, err := unix.Getdents(int(dir.Fd()), buffer)
		must(t, err)
		next, err := dir.Seek(0, io.SeekCurrent)
		must(t, err)
		_, _, names := unix.ParseDirent(buffer[:n], 1, nil)
		return strings.Join(names, ""), next
	}
	dir, before := open(t, p.a, os.O_RDONLY), map[string]int64{}
	for name, offset, next := "", int64(0), int64(0); name != "1399"; offset = next {
		name, next = from(dir, offset)
		before[name] = offset
	}
	from(dir, before["1010"])
	sh(t, p.b, "rm 1100 1299; touch 1050a")
	if name, _ := from(dir, before["1300"]); name != "1300" {
		t.Errorf("the offset of 1300 leads to %s", name)
	}
	must(t, dir.Close())
	if name, _ := from(open(t, p.a, os.O_RDONLY), before["1350"]); name != "1350" {
		t.Errorf("on another descriptor, as the NFS server has, the offset of 1350 leads to %s", name)
	}
}

func aStrangersWriteDropsSetgid(t *testing.T, p pair) {
	const user, group = 61001, 61002
	for _, test := range []struct {
		groups []uint32
		mode   uint32
	}{{nil, 0o666}, {[]uint32{group}, 0o2666}} {
		sh(t, p.a, fmt.Sprintf("touch file; chgrp %d file; chmod 2666 file", group))
		cmd := exec.Command("sh", "-c", "echo text >&3")
		cmd.ExtraFiles = []*os.File{open(t, p.join("file").a, os.O_WRONLY)}
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user, Groups: test.groups}}
		must(t, cmd.Run())
		if mode := stat(t, p.join("file").b).Mode & 0o7777; mode != test.mode {
			t.Errorf("after a write by a member of %v the mode is %o, want %o", test.groups, mode, test.mode)
		}
	}
}

func birthTimesStay(t *testing.T, p pair) {
	began := time.Now()
	sh(t, p.a, "touch file; mkdir dir; ln -s file link")
	made := time.Now()
	sh(t, p.a, "echo text > file; touch dir/name; touch -h link")
	for _, name := range []string{"file", "dir", "link"} {
		var st unix.Statx_t
		must(t, unix.Statx(unix.AT_FDCWD, p.join(name).b, unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BTIME, &st))
		if st.Mask&unix.STATX_BTIME == 0 && !kernelAtLeast(t, 6, 6) {
			t.Skip("Linux asks FUSE for birth times from 6.6 on")
		}
		if born := time.Unix(st.Btime.Sec, int64(st.Btime.Nsec)); born.Before(began) || born.After(made) {
			t.Errorf("%s was born at %v, and made between %v and %v", name, born, began, made)
		}
	}
}

func kernelAtLeast(t *testing.T, major, minor int) bool {
	var hasMajor, hasMinor int
	_, err := fmt.Sscanf(read(t, "/proc/sys/kernel/osrelease"), "%d.%d", &hasMajor, &hasMinor)
	must(t, err)
	return hasMajor > major || hasMajor == major && hasMinor >= minor
}

// Locks on open file descriptions reach a FUSE server as those of separate processes do.
func deadlocksAreRefused(t *testing.T, p pair) {
	for i, other := range []string{p.a, p.b} {
		name := fmt.Sprint(i)
		files := []*os.File{open(t, p.join(name).a, os.O_CREATE|os.O_RDWR), open(t, filepath.Join(other, name), os.O_RDWR)}
		lock := func(host, byteAt int) error {
			for {
				err := unix.FcntlFlock(files[host].Fd(), unix.F_OFD_SETLKW, &unix.Flock_t{Type: unix.F_WRLCK, Start: int64(byteAt), Len: 1})
				if !errors.Is(err, unix.EINTR) {
					return err
				}
			}
		}
		must(t, errors.Join(lock(0, 0), lock(1, 1)))
		var refused atomic.Int32
		p.both(t, func(host int, _ string) error {
			err := lock(host, 1-host)
			if errors.Is(err, unix.EDEADLK) {
				refused.Add(1)
				return files[host].Close()
			}
			return err
		})
		if refused.Load() != 1 {
			t.Errorf("%d of the two requests were refused", refused.Load())
		}
	}
}

func TestSyncWaitsForAWriteQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{Namespaces: true, Flags: []string{"-o", "timeout=2s"}})
	_, a, b := bystanders(c)
	p := newPair(t, c, a, b)
	f := open(t, p.join("file").a, os.O_CREATE|os.O_WRONLY)
	must(t, f.Sync())
	c.Cut(a)
	writeAt(t, f, "text", 0)
	if r := c.Run(a, "sync"); r.Code != 1 || !strings.Contains(r.Stderr, "still pending") {
		t.Errorf("sync while cut off: %+v", r)
	}
	c.Heal(a)
	harness.Eventually(t, func() error {
		if r := c.Run(a, "sync", p.a); r.Code != 0 {
			return errors.New(r.Stderr)
		}
		return nil
	})
	c.Kill(a)
	harness.Eventually(t, func() error { _, err := os.Stat(p.join("file").b); return err })
	wantText(t, p.join("file").b, "text")
}

// The kernel follows other synchronous writes with an fsync, but not those that bypass its page cache.
func TestASynchronousAppendWaitsForAWriteQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{Namespaces: true, Flags: []string{"-o", "timeout=2s"}})
	_, a, b := bystanders(c)
	f := open(t, newPair(t, c, a, b).join("file").a, os.O_CREATE|os.O_WRONLY|os.O_APPEND|syscall.O_DSYNC)
	_, err := f.WriteString("first")
	must(t, err)
	c.Cut(a)
	defer c.Heal(a)
	if _, err := f.WriteString("second"); err == nil {
		t.Error("the append returned while its node was cut off")
	}
}
