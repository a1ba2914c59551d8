package faulttest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"votefs/cmd/e2e/harness"
)

// flip inverts bytes at intervals through the used part of a file.
func flip(f *os.File, used []byte) error {
	const places = 16
	for i := range places {
		at := len(used) * (i + 1) / (places + 1)
		if _, err := f.WriteAt([]byte{^used[at]}, int64(at)); err != nil {
			return err
		}
	}
	return nil
}

func halve(f *os.File, used []byte) error { return f.Truncate(int64(len(used) / 2)) }

// damage harms every file of node i's root store that matches pattern.
func damage(t *testing.T, c *harness.Cluster, i int, pattern string, harm func(f *os.File, used []byte) error) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(c.Data(i), "containers", "root", pattern))
	if err != nil || len(paths) == 0 {
		t.Fatalf("the store has no %s: %v", pattern, err)
	}
	for _, path := range paths {
		f, err := os.OpenFile(path, os.O_RDWR, 0)
		must(t, err)
		// Logs are made at their full size, and these tests fill little of them.
		used := make([]byte, 16*mebibyte)
		n, err := syscall.Pread(int(f.Fd()), used, 0)
		must(t, err)
		if used = bytes.TrimRight(used[:n], "\x00"); len(used) > 0 {
			must(t, harm(f, used))
		}
		must(t, f.Close())
	}
}

func TestDamageReachesNoReaderAndIsRepaired(t *testing.T) {
	t.Parallel()
	harms := []struct {
		name string
		harm func(*os.File, []byte) error
	}{{"flipped", flip}, {"truncated", halve}}
	for i, when := range []string{"stopped", "running"} {
		for j, how := range harms {
			for k, pattern := range []string{"journal", "blobs/*.vlog", "blobs/*.sst", "blobs/*.mem", "blobs/MANIFEST"} {
				// The short form still harms each file in both ways and at both times.
				if !*long && (i+j+k)%2 == 0 {
					continue
				}
				t.Run(fmt.Sprint(when, "-", how.name, "-", strings.TrimLeft(filepath.Base(pattern), "*.")), func(t *testing.T) {
					t.Parallel()
					tryDamage(t, when == "running", func(c *harness.Cluster, victim int) { damage(t, c, victim, pattern, how.harm) })
				})
			}
		}
	}
}

func tryDamage(t *testing.T, running bool, strike func(c *harness.Cluster, victim int)) {
	const writer, victim = 0, 2
	c := harness.Start(t, 3, harness.Options{})
	// A clean stop puts the first files in badger's tables. The large one overflows the journal into badger's logs,
	// and the last ones stay in the journal.
	want := files{}
	want.add(t, c.Mount(writer))
	c.WaitHealthy()
	c.Stop(victim)
	c.Restart(victim)
	want.addLarge(t, c.Mount(writer))
	want.add(t, c.Mount(writer))
	c.WaitHealthy()

	if running {
		strike(c, victim)
		want.verify(t, c.Mount(victim))
		want.addLarge(t, c.Mount(victim))
		wantAllRunning(t, c)
		// Much of a running store is also in memory, so some damage shows only now.
		c.Kill(victim)
	} else {
		c.Kill(victim)
		strike(c, victim)
	}
	c.Restart(victim)
	want.verifyEverywhere(t, c, victim)
	c.WaitHealthy()
	want.verifyAlone(t, c, victim)
	wantAllRunning(t, c)
}

// wantOnlyItsStoreOut requires that every mount works, and that status names the victim's trouble and a way out.
func wantOnlyItsStoreOut(t *testing.T, c *harness.Cluster, victim int, want files) {
	t.Helper()
	witness := (victim + 1) % c.Size()
	want.add(t, c.Mount(victim))
	harness.Eventually(t, func() error {
		wantAllRunning(t, c)
		status := c.Status(witness)
		trouble := status.Root().Representatives[victim].Trouble
		advised := slices.ContainsFunc(status.Root().Advice, func(line string) bool { return strings.Contains(line, trouble) })
		if status.Code != 1 || trouble == "" || !advised {
			return errors.Join(fmt.Errorf("status is %+v", status), harness.TrySynced(filepath.Join(c.Mount(witness), "more"), harness.RandomText(mebibyte)))
		}
		t.Logf("status advises %q", status.Root().Advice)
		return nil
	})
	want.verifyEverywhere(t, c, victim)
}

func wantRepaired(t *testing.T, c *harness.Cluster, victim int, want files) {
	t.Helper()
	c.Restart(victim)
	c.WaitHealthy()
	want.verify(t, c.Mount(victim))
	want.verifyAlone(t, c, victim)
}

func TestAStoreThatCannotOpenTakesOnlyItselfOut(t *testing.T) {
	t.Parallel()
	const victim = 1
	c := harness.Start(t, 3, harness.Options{})
	want := files{}
	want.add(t, c.Mount(0))
	c.Stop(victim)
	stores := filepath.Join(c.Data(victim), "containers")
	run(t, "mount", "--bind", "-o", "ro", stores, stores)
	c.Restart(victim)
	wantOnlyItsStoreOut(t, c, victim, want)
	c.Stop(victim)
	must(t, syscall.Unmount(stores, 0))
	wantRepaired(t, c, victim, want)
}

// startWithOneDisk starts three nodes, of which the first, which coordinates, is on a disk whose image lies in home.
func startWithOneDisk(t *testing.T, home string) (*harness.Cluster, disk, files) {
	t.Helper()
	c := harness.Start(t, 0, harness.Options{})
	d := newDisk(t, home, c.Data(0), gibibyte)
	for range 3 {
		c.Add()
	}
	c.WaitHealthy()
	want := files{}
	want.add(t, c.Mount(1))
	return c, d, want
}

// replug checks the disk of a stopped node and mounts it again.
func (d disk) replug(t *testing.T) {
	t.Helper()
	harness.Eventually(t, func() error { return syscall.Unmount(d.dir, 0) })
	if r := harness.Exec(t, "e2fsck", "-fy", d.image); r.Code > 1 {
		t.Fatalf("e2fsck: %+v", r)
	}
	d.mount(t)
}

// The filesystem believes that it has room, and its device fails each write to a block that it has not used before.
func TestAStoreThatFailsToSyncTakesOnlyItselfOut(t *testing.T) {
	t.Parallel()
	harness.Require(t)
	home := harness.TempDir(t)
	must(t, syscall.Mount("tmpfs", home, "tmpfs", 0, "size=1g"))
	c, d, want := startWithOneDisk(t, home)
	harness.Eventually(t, func() error {
		return syscall.Mount("", home, "", syscall.MS_REMOUNT, fmt.Sprint("size=", gibibyte-freeBytes(t, home)))
	})
	wantOnlyItsStoreOut(t, c, 0, want)
	c.Kill(0)
	must(t, syscall.Mount("", home, "", syscall.MS_REMOUNT, "size=1g"))
	d.replug(t)
	wantRepaired(t, c, 0, want)
}

func TestADeadDiskTakesOnlyItsStoreOut(t *testing.T) {
	t.Parallel()
	c, d, want := startWithOneDisk(t, t.TempDir())
	d.shutDown(t)
	wantOnlyItsStoreOut(t, c, 0, want)
	c.Kill(0)
	d.replug(t)
	wantRepaired(t, c, 0, want)
}
