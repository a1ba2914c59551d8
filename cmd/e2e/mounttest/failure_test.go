package mounttest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

// TestCutOffWriter has a mount make changes in the moment before it knows that it is cut off. Others then change
// some of the same files, so the changes from the first conflict on are diverted.
func TestCutOffWriter(t *testing.T) {
	c := harness.Start(t, 3, harness.Options{Namespaces: true})
	_, a, b := bystanders(c)
	p := newPair(t, c, a, b)
	alone, contested := open(t, p.join("alone").a, os.O_CREATE|os.O_RDWR), open(t, p.join("contested").a, os.O_CREATE|os.O_RDWR)
	writeAt(t, contested, "synced", 0)
	must(t, contested.Sync())

	c.Cut(a)
	writeAt(t, alone, "unsynced", 0)
	write(t, p.join("new").a, "created")
	must(t, os.Mkdir(p.join("dir").a, 0o755))
	writeAt(t, contested, " and lost", 6)
	write(t, p.join("later").a, "follows the conflict")
	sh(t, p.a, "exec mkdir taken")
	write(t, p.join("taken/inside").a, "buried")
	synced := make(chan error, 1)
	go func() { synced <- contested.Sync() }()

	wantText(t, p.join("alone").b, "")
	write(t, p.join("contested").b, "theirs")
	write(t, p.join("taken").b, "theirs too")
	must(t, os.Mkdir(p.join("unrelated").b, 0o755))
	select {
	case err := <-synced:
		t.Fatalf("fsync returned while cut off: %v", err)
	default:
	}
	c.Heal(a)

	wantErrno(t, "the waiting fsync", <-synced, syscall.EIO)
	_, err := contested.WriteAt([]byte("x"), 0)
	wantErrno(t, "a later write", err, syscall.EIO)
	must(t, alone.Sync())
	for name, want := range map[string]string{"alone": "unsynced", "new": "created", "contested": "theirs", "taken": "theirs too"} {
		wantText(t, p.join(name).a, want)
		wantText(t, p.join(name).b, want)
	}
	if links := stat(t, p.b).Nlink; links != 4 {
		t.Errorf("the directory has %d links, and holds %s", links, sh(t, p.b, "ls"))
	}

	harness.Eventually(t, func() error {
		if !strings.Contains(c.Log(a), "lost+found") {
			return errors.New("nothing is logged about lost+found")
		}
		return nil
	})
	for pattern, want := range map[string]string{
		fmt.Sprint(stat(t, p.join("contested").b).Ino): "\x00\x00\x00\x00\x00\x00 and lost",
		"*-taken/inside": "buried",
		"*-later":        "follows the conflict",
	} {
		saved, _ := filepath.Glob(filepath.Join(c.Mount(b), "lost+found", "*", pattern))
		if len(saved) != 1 {
			t.Fatalf("no %s among\n%s", pattern, sh(t, c.Mount(b), "find lost+found"))
		}
		wantText(t, saved[0], want)
	}
}

// TestLockHolderIsCutOff covers a listed lock and one that is known only through a reservation.
func TestLockHolderIsCutOff(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{Namespaces: true})
	_, a, b := bystanders(c)
	p := newPair(t, c, a, b)
	var holders, waiters []*os.File
	for _, times := range []int{1, 5} {
		file := p.join(fmt.Sprint(times))
		holder := open(t, file.a, os.O_CREATE|os.O_RDWR)
		for range times {
			must(t, tryFlock(holder, unix.LOCK_UN))
			must(t, tryFlock(holder, unix.LOCK_EX))
		}
		holders = append(holders, holder)
	}
	c.Cut(a)
	cut := time.Now()
	for _, name := range []string{"5", "1"} {
		waiter := open(t, p.join(name).b, os.O_RDWR)
		must(t, flock(waiter))
		if waited := time.Since(cut); waited < 5*time.Second {
			t.Errorf("a silent holder lost its lock after only %v", waited)
		}
		waiters = append(waiters, waiter)
	}

	c.Heal(a)
	for _, holder := range holders {
		_, err := holder.WriteAt([]byte("x"), 0)
		wantErrno(t, "writing under a lost lock", err, syscall.EIO)
	}
	wantErrno(t, "another file, under a lost lock", os.Mkdir(p.join("other").a, 0o755), syscall.EIO)
	for _, holder := range holders {
		must(t, tryFlock(holder, unix.LOCK_UN))
	}
	again := open(t, p.join("1").a, os.O_RDWR)
	wantErrno(t, "locking afresh", tryFlock(again, unix.LOCK_EX), syscall.EAGAIN)
	must(t, waiters[1].Close())
	must(t, flock(again))
	writeAt(t, again, "x", 0)

	c.Kill(a)
	must(t, flock(open(t, p.join("1").b, os.O_RDWR)))
}

func TestWithoutAQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{Flags: []string{"-o", "timeout=0"}})
	file := filepath.Join(c.Mount(0), "file")
	write(t, file, "text")
	must(t, syncPath(file))
	c.Kill(1)
	c.Kill(2)
	c.Restart(0)
	if r := harness.Exec(t, "mountpoint", c.Mount(0)); r.Code != 0 {
		t.Errorf("mountpoint: %+v", r)
	}

	start := func(script string) *exec.Cmd {
		cmd := exec.Command("sh", "-c", script, file)
		must(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Process.Kill() })
		return cmd
	}
	// They want different names: the kernel holds a second lookup of one name, deaf to signals, until the first ends.
	handling := start(`trap : USR1; test -s "$0"`)
	time.Sleep(500 * time.Millisecond)
	doomed := start(`read x < "$0.other"`)
	time.Sleep(3 * time.Second)
	must(t, handling.Process.Signal(syscall.SIGUSR1))
	must(t, doomed.Process.Signal(syscall.SIGTERM))
	if err := doomed.Wait(); doomed.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGTERM {
		t.Errorf("the killed process ended with %v", err)
	}
	time.Sleep(300 * time.Millisecond)
	c.Restart(1)
	if err := handling.Wait(); err != nil {
		t.Errorf("the process that handled a signal ended with %v", err)
	}

	c.Kill(1)
	time.Sleep(3 * time.Second)
	if r := harness.Exec(t, "umount", c.Mount(0)); r.Code != 0 || len(harness.Mounts(c.Mount(0))) > 0 {
		t.Errorf("umount: %+v", r)
	}

	c.Restart(0, "-o", "timeout=1s")
	_, err := os.ReadFile(file)
	wantErrno(t, "reading after the timeout", err, syscall.EIO)
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

func TestStoppingABusyMountKeepsItsChanges(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	p := newPair(t, c, 1, 2).join("file")
	f := open(t, p.a, os.O_CREATE|os.O_RDWR)
	must(t, tryFlock(f, unix.LOCK_EX))
	writeAt(t, f, "unsynced", 0)
	ino := stat(t, p.a).Ino
	c.Stop(1)
	if mounts := harness.Mounts(c.Mount(1)); len(mounts) > 0 {
		t.Errorf("still mounted: %v", mounts)
	}
	wantText(t, p.b, "unsynced")
	must(t, tryFlock(open(t, p.b, os.O_RDONLY), unix.LOCK_EX))

	c.Restart(1)
	write(t, p.a+"2", "")
	if kept, fresh := stat(t, p.a).Ino, stat(t, p.a+"2").Ino; kept != ino || fresh <= ino {
		t.Errorf("inode %d is now %d, and the next file got %d", ino, kept, fresh)
	}
}

// TestKilledWhileNotifying kills a node while it waits for the kernel's lock on a directory, which a lookup holds
// until that node answers. Unless the connection is aborted, neither would ever end.
func TestKilledWhileNotifying(t *testing.T) {
	c := harness.Start(t, 3, harness.Options{Deadline: time.Minute})
	coordinator, victim, paused := bystanders(c)
	dir := newPair(t, c, coordinator, paused)
	seen := filepath.Join(c.Mount(victim), filepath.Base(dir.a))
	// Once both write in the directory, a create needs no lock on it that the paused node has.
	write(t, dir.join("a").a, "")
	write(t, dir.join("z").b, "")
	stat(t, dir.a)
	_, err := os.Stat(seen + "/b")
	wantErrno(t, "the cached name", err, syscall.ENOENT)

	c.Signal(paused, syscall.SIGSTOP)
	lookup := exec.Command("stat", seen+"/z")
	must(t, lookup.Start())
	time.Sleep(100 * time.Millisecond)
	create := exec.Command("touch", dir.join("b").a)
	must(t, create.Start())
	time.Sleep(150 * time.Millisecond)
	c.Signal(victim, syscall.SIGKILL)
	c.Signal(paused, syscall.SIGCONT)
	t.Logf("the lookup ended with: %v", lookup.Wait())
	must(t, create.Wait())
	c.Restart(victim)
	wantText(t, seen+"/b", "")
}
