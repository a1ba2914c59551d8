package restarttest

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

func TestAfterACrashWhatWasSyncedGoesOn(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSEGV} {
		node := c.Coordinator()
		dir, other := filepath.Join(c.Mount(node), signal.String()), filepath.Join(c.Mount((node+1)%3), signal.String())
		harness.WriteSynced(t, filepath.Join(dir, "cached"), "old")
		harness.WantContent(t, filepath.Join(dir, "cached"), "old")
		clean, removed := create(t, filepath.Join(dir, "clean"), "before"), create(t, filepath.Join(dir, "removed"), "kept")
		must(t, os.Remove(removed.Name()))
		locker := shell(t, "sh", dir, "exec 3>>locked && flock 3", "echo late >&3; echo late >elsewhere")
		idler, bound := shell(t, "sh", dir, "true", "cat clean"), bind(t, dir)
		run(t, c, node, "sync")

		takeOver := c.Crash(node, signal)
		waiting := background(func() error { return harness.TrySynced(filepath.Join(dir, "meanwhile"), "waited") })
		wantWaiting(t, "a call with no node", waiting)
		harness.WriteSynced(t, filepath.Join(other, "cached"), "new")
		takeOver()

		must(t, <-waiting)
		harness.WantContent(t, filepath.Join(other, "meanwhile"), "waited")
		harness.WantContent(t, filepath.Join(bound, "cached"), "new")
		write(t, clean, " after")
		must(t, clean.Sync())
		wantRead(t, removed, "kept")
		if got := idler(); got != "before after" {
			t.Errorf("in its working directory, a program read %q", got)
		}
		freed := open(t, filepath.Join(other, "locked"), os.O_RDWR)
		must(t, flock(freed, unix.LOCK_EX))
		must(t, flock(freed, unix.LOCK_UN))
		if got := locker(); strings.Count(got, "I/O error")+strings.Count(got, "Input/output error") != 2 {
			t.Errorf("the holder of a lost lock should get EIO twice, and said %q", got)
		}
		harness.WantContent(t, filepath.Join(other, "locked"), "")
		c.WaitHealthy()
	}
}

func TestChangesLostInACrashAreReported(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 2, harness.Options{})
	in := func(name string) string { return filepath.Join(c.Mount(0), name) }
	var files []*os.File
	for _, name := range []string{"clean", "dirty", "synced later", "renamed later"} {
		files = append(files, create(t, in(name), "synced"))
	}
	run(t, c, 0, "sync")
	// Nothing can commit without the other node, and the lease outlasts these few calls.
	freeze(t, c, 1)
	for _, f := range files[1:] {
		write(t, f, ", pending")
	}
	must(t, files[2].Close())
	must(t, files[3].Close())
	takeOver := c.Crash(0, syscall.SIGKILL)
	c.Signal(1, syscall.SIGCONT)
	takeOver()

	write(t, files[0], " and more")
	must(t, files[0].Sync())
	_, err := files[1].WriteString("more")
	wantErrno(t, "writing after lost changes", err, unix.EIO)
	wantErrno(t, "syncing lost changes", files[1].Sync(), unix.EIO)
	wantErrno(t, "syncing them through a new handle", open(t, in("synced later"), os.O_RDWR).Sync(), unix.EIO)
	wantErrno(t, "putting them in another file's place", os.Rename(in("renamed later"), in("clean")), unix.EIO)
	if r := c.Run(0, "sync"); r.Code != 1 || !strings.Contains(r.Stderr, "crashed") {
		t.Errorf("votefs sync: %+v", r)
	}
	// Each is reported once.
	run(t, c, 0, "sync")
	harness.WriteSynced(t, in("synced later"), "again")
	harness.WantContent(t, filepath.Join(c.Mount(1), "clean"), "synced and more")
}

func TestWithNoSuccessorNothingHangs(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{Flags: []string{"-o", "timeout=2s"}})
	f := create(t, filepath.Join(c.Mount(0), "f"), "synced")
	must(t, f.Sync())
	takeOver := c.Crash(0, syscall.SIGKILL)
	if f.Sync() == nil {
		t.Error("fsync succeeded with no node")
	}
	wantErrno(t, "a later call", os.Mkdir(filepath.Join(c.Mount(0), "d"), 0o755), unix.ENOTCONN)
	takeOver()
	harness.WantContent(t, f.Name(), "synced")
}

func TestAMountIsNotTakenOverWithOtherRestrictions(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{Flags: []string{"-o", "timeout=1h"}})
	f := create(t, filepath.Join(c.Mount(0), "f"), "synced")
	must(t, f.Sync())
	c.Crash(0, syscall.SIGKILL, "-o", "ro")()
	wantErrno(t, "the old mount", f.Sync(), unix.ENOTCONN)
	wantErrno(t, "the new mount", os.Remove(f.Name()), unix.EROFS)
}
