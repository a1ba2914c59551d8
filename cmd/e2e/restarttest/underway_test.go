package restarttest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
	"votefs/replica/wire"
)

func TestAListingSkipsNothingAfterACrash(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	dir := filepath.Join(c.Mount(0), "many")
	must(t, os.Mkdir(dir, 0o755))
	const names = 400
	for i := range names {
		must(t, os.WriteFile(fmt.Sprintf("%s/%060d", dir, i), nil, 0o644))
	}
	begun, fresh := open(t, dir, os.O_RDONLY), open(t, dir, os.O_RDONLY)
	listed, err := begun.Readdirnames(10)
	must(t, err)
	for _, name := range listed {
		must(t, os.Remove(filepath.Join(dir, name)))
	}
	run(t, c, 0, "sync")
	c.Crash(0, syscall.SIGKILL)()
	c.Reload(0)

	if rest, err := begun.Readdirnames(0); !errors.Is(err, unix.EIO) {
		t.Errorf("the listing went on with %d names of %d, and %v", len(rest), names-len(listed), err)
	}
	_, err = begun.Seek(0, 0)
	must(t, err)
	for _, f := range []*os.File{begun, fresh} {
		if all, err := f.Readdirnames(0); len(all) != names-len(listed) || err != nil {
			t.Errorf("a listing from the start gave %d names, and %v", len(all), err)
		}
	}
}

func TestALossIsReportedThroughLaterRestartsAndCrashes(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 2, harness.Options{})
	f := create(t, filepath.Join(c.Mount(0), "f"), "synced")
	run(t, c, 0, "sync")
	freeze(t, c, 1)
	write(t, f, ", pending")
	must(t, f.Close())
	takeOver := c.Crash(0, syscall.SIGKILL)
	c.Signal(1, syscall.SIGCONT)
	takeOver()
	c.Reload(0)
	c.Crash(0, syscall.SIGKILL)()
	if r := c.Run(0, "sync"); r.Code != 1 || !strings.Contains(r.Stderr, "crashed") {
		t.Errorf("votefs sync: %+v", r)
	}
	c.Reload(0)
	run(t, c, 0, "sync")
}

func TestASignalStillEndsAWaitForALockAfterARestart(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 2, harness.Options{Deadline: time.Minute})
	harness.WriteSynced(t, filepath.Join(c.Mount(0), "f"), "")
	shell(t, "sh", c.Mount(0), "exec 3<f && flock 3", "true")
	resume := shell(t, "sh", c.Mount(0), "exec 3<f", "flock -w 0.1 -E 7 3; echo $?")
	freeze(t, c, 1)
	time.Sleep(wire.LeaseTime)
	var said string
	waiter := background(func() error { said = resume(); return nil })
	wantWaiting(t, "a lock request with no quorum", waiter)
	c.Reload(0)
	c.Signal(1, syscall.SIGCONT)
	must(t, <-waiter)
	if said != "7\n" {
		t.Errorf("flock with a timeout said %q", said)
	}
}

func TestABinaryThatIsReachedThroughAMountIsRefused(t *testing.T) {
	t.Parallel()
	path := filepath.Join(harness.TempDir(t), "votefs")
	must(t, os.Symlink(harness.Binary(t), path))
	c := harness.Start(t, 1, harness.Options{Binary: path, Deadline: time.Minute})
	must(t, os.Symlink(harness.Binary(t), filepath.Join(c.Mount(0), "link")))
	install(t, filepath.Join(c.Mount(0), "wrapper"), fmt.Sprintf("#!/bin/sh\nexec %s \"$@\"\n", harness.Binary(t)))
	for _, target := range []string{c.Mount(0) + "/wrapper", bind(t, c.Mount(0)) + "/wrapper", c.Mount(0) + "/link"} {
		must(t, errors.Join(os.Remove(path), os.Symlink(target, path)))
		if r := c.Run(0, "restart"); r.Code != 1 || !strings.Contains(r.Stderr, "own mount") {
			t.Fatalf("with the binary at %s: %+v", target, r)
		}
	}
}

func TestAStatOfTheRootThatARestartCutsShortIsMadeAgain(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	must(t, os.Chmod(c.Mount(0), 0o751))
	must(t, os.Mkdir(filepath.Join(c.Mount(0), "d"), 0o755))
	run(t, c, 0, "sync")
	takeOver := c.Crash(0, syscall.SIGKILL)
	var stat unix.Statx_t
	done := background(func() error {
		return unix.Statx(unix.AT_FDCWD, c.Mount(0), unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &stat)
	})
	takeOver()
	c.Reload(0)
	must(t, <-done)
	if stat.Mode&0o777 != 0o751 || stat.Nlink != 3 {
		t.Errorf("the root shows mode %o and %d links", stat.Mode, stat.Nlink)
	}
}

func TestARestartStraightAfterACrashShowsNothingStale(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	node := c.Add("--role", "client")
	here, there := filepath.Join(c.Mount(node), "f"), filepath.Join(c.Mount(0), "f")
	harness.WriteSynced(t, there, "")
	harness.WantContent(t, here, "")
	time.Sleep(300 * time.Millisecond) // what has just changed is not cached
	_, err := os.Stat(here)
	must(t, err)
	c.Crash(node, syscall.SIGKILL)()
	c.Reload(node)
	must(t, os.Truncate(there, 5))
	info, err := os.Stat(here)
	must(t, err)
	if info.Size() != 5 {
		t.Errorf("the file shows %d bytes, want 5", info.Size())
	}
}

func TestNoAppendComesBetweenThePiecesOfOneThatSpansARestart(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	writer, source := c.Add("--role", "client"), c.Add("--role", "client")
	log := filepath.Join(c.Mount(0), "log")
	harness.WriteSynced(t, log, "")
	harness.WriteSynced(t, filepath.Join(c.Mount(0), "tail"), "z")
	tail := open(t, filepath.Join(c.Mount(source), "tail"), os.O_RDONLY)
	mapped, err := unix.Mmap(int(tail.Fd()), 0, 1, unix.PROT_READ, unix.MAP_SHARED)
	must(t, errors.Join(err, tail.Close()))
	defer func() { _ = unix.Munmap(mapped) }()
	f, rival := open(t, filepath.Join(c.Mount(writer), "log"), os.O_WRONLY|os.O_APPEND), open(t, log, os.O_WRONLY|os.O_APPEND)

	// A request takes at most 256 buffers. The last piece waits for its bytes, which a stopped node has.
	const buffers = 256
	freeze(t, c, source)
	long := background(func() error {
		_, err := unix.Writev(int(f.Fd()), append(slices.Repeat([][]byte{{'a'}}, buffers), mapped))
		return err
	})
	wantWaiting(t, "the long append", long)
	c.Reload(writer)
	short := background(func() error {
		_, err := rival.WriteString("-")
		return err
	})
	wantWaiting(t, "the other append", short)
	c.Signal(source, syscall.SIGCONT)
	must(t, errors.Join(<-long, <-short))
	harness.WantContent(t, log, strings.Repeat("a", buffers)+"z-")
}
