package faulttest

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

var waitForEver = []string{"-o", "timeout=0"}

// leasesOut is long enough for a mount that is cut off to have no lease and nothing cached in the kernel.
const leasesOut = 1500 * time.Millisecond

// A waiter is a program that opens a file as descriptor 3, and makes its call when told to.
type waiter struct{ *harness.Background }

func startWaiter(t *testing.T, path, call string) waiter {
	t.Helper()
	script := `ulimit -c 0; trap 'go=1' USR1; exec 3<>"$0"; echo ready; until [ "$go" ]; do sleep 0.1; done; exec ` + call
	w := waiter{harness.StartBackground(t, "sh", "-c", script, path)}
	harness.Eventually(t, func() error {
		if w.Output() != "ready\n" {
			return errors.New("not ready: " + w.Output())
		}
		return nil
	})
	return w
}

func (w waiter) signal(t *testing.T, signal syscall.Signal) {
	t.Helper()
	if err := w.Process().Signal(signal); err != nil {
		t.Errorf("it was not waiting: %v\n%s", err, w.Output())
	}
}

func (w waiter) ends(t *testing.T, what string) {
	t.Helper()
	if !w.Ended(10*time.Second) || w.Err() == nil {
		t.Errorf("%s still waits, or has succeeded:\n%s", what, w.Output())
	}
}

const (
	writing = "dd if=/dev/zero bs=4096 count=1 >&3"
	reading = "dd of=/dev/null bs=4096 count=1 <&3"
)

func TestEveryKindOfWaiterCanBeKilled(t *testing.T) {
	t.Parallel()
	harness.RequirePrograms(t, "flock")
	c := harness.Start(t, 3, harness.Options{Flags: waitForEver})
	cases := []struct {
		name, call string
		signal     syscall.Signal
	}{
		{"read", reading, syscall.SIGTERM},
		{"write", writing, syscall.SIGTERM},
		{"append", writing + " oflag=append", syscall.SIGHUP},
		{"direct read", reading + " iflag=direct", syscall.SIGKILL},
		{"direct write", writing + " oflag=direct", syscall.SIGTERM},
		{"flock", "flock 3", syscall.SIGTERM},
		{"mkdir", `mkdir "$0.d"`, syscall.SIGKILL},
		{"a signal that dumps core", `cat "$0"`, syscall.SIGQUIT},
	}
	start := func(name, call string) waiter {
		path := filepath.Join(c.Mount(0), name)
		harness.WriteSynced(t, path, strings.Repeat("x", 8192))
		return startWaiter(t, path, call)
	}
	var waiters []waiter
	for _, test := range cases {
		waiters = append(waiters, start(test.name, test.call))
	}
	stubborn := start("stubborn", writing)
	// The first of these waits with the kernel's lock on the file, and the others for that lock.
	first, second, third := start("queue", writing), start("queue", writing), start("queue", writing)
	holder, queued := start("forced", writing), start("forced", writing)

	signalOthers(c, 0, syscall.SIGSTOP)
	time.Sleep(leasesOut)
	for _, round := range [][]waiter{append(waiters, stubborn, first, holder), {second, third, queued}} {
		for _, w := range round {
			w.signal(t, syscall.SIGUSR1)
		}
		time.Sleep(time.Second)
	}
	for i, test := range cases {
		waiters[i].signal(t, test.signal)
		waiters[i].ends(t, test.name)
	}

	stubborn.signal(t, syscall.SIGINT) // which dd handles
	if stubborn.Ended(500 * time.Millisecond) {
		t.Errorf("a signal that is handled has ended a wait:\n%s", stubborn.Output())
	}
	stubborn.signal(t, syscall.SIGTERM)
	stubborn.ends(t, "a writer with a handled signal pending")

	second.signal(t, syscall.SIGKILL)
	first.signal(t, syscall.SIGKILL)
	first.ends(t, "the head of the queue")
	time.Sleep(500 * time.Millisecond)
	third.signal(t, syscall.SIGTERM)
	second.ends(t, "a writer that was killed in the queue")
	third.ends(t, "a writer that was killed after it")

	// The first try ends the calls that keep the mount busy.
	harness.Exec(t, "umount", "--force", c.Mount(0))
	holder.ends(t, "a writer under umount --force")
	queued.ends(t, "the writer behind it")
	if len(harness.Mounts(c.Mount(0))) > 0 {
		run(t, "umount", c.Mount(0))
	}
}

func TestChangesOutliveAnUmountWithoutAQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	f := create(t, filepath.Join(c.Mount(0), "file"))
	must(t, f.Sync())
	signalOthers(c, 0, syscall.SIGSTOP)
	_, err := f.WriteString("unsynced")
	must(t, errors.Join(err, f.Close()))
	time.Sleep(leasesOut)
	// A program that another test is starting may have the file open for a moment, but not for this long.
	run(t, "umount", c.Mount(0))
	time.Sleep(sized(0, 30*time.Second))
	signalOthers(c, 0, syscall.SIGCONT)
	harness.Eventually(t, func() error {
		if got, err := os.ReadFile(filepath.Join(c.Mount(1), "file")); err != nil || string(got) != "unsynced" {
			return errors.Join(errors.New("the change has not committed"), err)
		}
		return nil
	})
}

func TestANodeStartedBeforeItsPeersComesUpByItself(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{Flags: waitForEver})
	path := filepath.Join(c.Mount(2), "file")
	harness.WriteSynced(t, path, "kept")
	for i := range 3 {
		c.Kill(i)
	}
	c.Restart(2)
	early := harness.StartBackground(t, "sh", "-ec", `cat "$0"; echo more >>"$0"; sync "$0"`, path)
	if early.Ended(sized(3*time.Second, 65*time.Second)) {
		t.Fatalf("a node that is alone answered %q", early.Output())
	}
	c.Restart(1)
	started := time.Now()
	if !early.Ended(time.Minute) || early.Err() != nil || early.Output() != "kept" {
		t.Fatalf("the program that waited said %q", early.Output())
	}
	t.Logf("it was served %v after the second node", time.Since(started).Round(time.Millisecond))
	c.Restart(0)
	c.WaitHealthy()
	harness.WantContent(t, filepath.Join(c.Mount(0), "file"), "keptmore\n")
}

// The coordinator's unsynced changes are on its own disk as intents, which the others' takeover makes void.
func TestACutOffCoordinatorReplaysOrSavesItsChanges(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{Namespaces: true})
	writer := c.Coordinator()
	here, there := c.Mount(writer), c.Mount((writer+1)%3)
	replace := func(mount, name, content string) {
		t.Helper()
		path := filepath.Join(mount, name)
		must(t, os.WriteFile(path+".new", []byte(content), 0o644))
		must(t, os.Rename(path+".new", path))
	}
	for _, name := range []string{"alone/file", "contested/file"} {
		harness.WriteSynced(t, filepath.Join(here, name), "")
		replace(here, name, "old")
		// Taking a file's last name needs a lock that the other mounts keep asking for, and so a quorum.
		must(t, os.Link(filepath.Join(here, name), filepath.Join(here, name+".old")))
	}
	run(t, "sync", here)

	c.Cut(writer)
	replace(here, "alone/file", "ours")
	replace(here, "contested/file", "ours") // last, since nothing that follows a conflict is replayed
	harness.WantContent(t, filepath.Join(there, "alone/file"), "old")
	replace(there, "contested/file", "theirs")
	c.Heal(writer)

	for _, mount := range []string{here, there} {
		files{"alone/file": "ours", "contested/file": "theirs"}.verify(t, mount)
	}
	harness.Eventually(t, func() error {
		if !strings.Contains(c.Log(writer), "saved under lost+found") {
			return errors.New("nothing is logged about lost+found")
		}
		return nil
	})
	// It is the rename that conflicts, so the new contents may have committed under their temporary name.
	if r := harness.Exec(t, "grep", "-rx", "ours", filepath.Join(there, "lost+found"), filepath.Join(there, "contested")); r.Code != 0 {
		t.Errorf("the writer's version is nowhere: %+v", r)
	}
	c.WaitHealthy()
}
