package faulttest

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"votefs/cmd/e2e/harness"
)

const month = 31 * 24 * time.Hour

// buildWithClock builds the real binary with testdata/clock added to its main package. Time namespaces leave the wall
// clock alone and Go does not read it through libc, so only the runtime can be made to see another one.
func buildWithClock(t *testing.T) string {
	t.Helper()
	if runtime.GOARCH != "amd64" {
		t.Skip("the shifted clock is written for amd64")
	}
	here, err := os.Getwd()
	must(t, err)
	added := map[string]string{}
	for _, name := range []string{"clock.go", "clock_amd64.s"} {
		added[filepath.Join(here, "..", "..", "votefs", "shifted_"+name)] = filepath.Join(here, "testdata", "clock", name)
	}
	overlay, path := filepath.Join(t.TempDir(), "overlay.json"), filepath.Join(t.TempDir(), "votefs")
	must(t, json.NewEncoder(create(t, overlay)).Encode(map[string]any{"Replace": added}))
	must(t, harness.Build(path, "-overlay", overlay))
	return path
}

// setClock makes node i's wall clock differ from the machine's by shift, at once.
func setClock(t *testing.T, c *harness.Cluster, i int, shift time.Duration) {
	t.Helper()
	f, err := os.OpenFile(c.Data(i)+".clock", os.O_CREATE|os.O_WRONLY, 0o600)
	must(t, err)
	must(t, errors.Join(binary.Write(f, binary.NativeEndian, int64(shift/time.Second)), f.Close()))
}

func TestAJumpingWallClockChangesOnlyTimestamps(t *testing.T) {
	t.Parallel()
	harness.Require(t)
	c := harness.Start(t, 0, harness.Options{Binary: buildWithClock(t)})
	// Certificates made a month ahead must be good a month behind.
	for i, shift := range []time.Duration{month, 0, -month} {
		setClock(t, c, i, shift)
		c.Add()
	}
	c.WaitHealthy()
	w := harness.StartWriter(t, c.Mount(1))
	shared := create(t, filepath.Join(c.Mount(0), "shared"))
	must(t, syscall.Flock(int(shared.Fd()), syscall.LOCK_EX))
	removed := create(t, filepath.Join(c.Mount(2), "removed"))
	must(t, os.Remove(filepath.Join(c.Mount(1), "removed")))

	for round, shifts := range [][]time.Duration{{0, 0, 0}, {month, month, month}, {-month, -month, -month}, {0, month, -month}, {month, -month, 0}} {
		for i, shift := range shifts {
			setClock(t, c, i, shift)
		}
		for i, shift := range shifts {
			wantCoherentAt(t, c, i, shift, shared)
		}
		started := time.Now()
		createTogether(t, c, fmt.Sprint("dir-", round))
		t.Logf("with clocks off by %v, creating together took %v", shifts, time.Since(started).Round(time.Millisecond))
		w.Progress()
	}
	rival, err := os.Open(filepath.Join(c.Mount(1), "shared"))
	must(t, err)
	if err := syscall.Flock(int(rival.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EAGAIN) {
		t.Errorf("taking a lock that another node holds gave %v", err)
	}
	_, err = removed.WriteString("still there")
	must(t, errors.Join(err, removed.Close(), rival.Close()))
	w.Finish()

	// Each node's death needs timers to run out, and each comes back at a time before what its disk has seen.
	for i, shift := range []time.Duration{-month, -2 * month, -month} {
		w := harness.StartWriter(t, c.Mount((i+1)%3))
		c.Kill(i)
		setClock(t, c, (i+1)%3, shift)
		w.Progress()
		setClock(t, c, i, shift-month)
		c.Restart(i)
		w.Finish()
		c.WaitHealthy()
		w.Verify(c.Mount(i))
	}
	w.Verify(c.Mount(0))
}

// wantCoherentAt has node i overwrite a file that all have cached, keeping its size. The new mtime shows that the
// node's clock is really shifted.
func wantCoherentAt(t *testing.T, c *harness.Cluster, i int, shift time.Duration, held *os.File) {
	t.Helper()
	text := harness.RandomText(64)
	f, err := os.OpenFile(filepath.Join(c.Mount(i), "shared"), os.O_WRONLY, 0)
	must(t, err)
	_, err = f.WriteString(text)
	must(t, errors.Join(err, f.Close()))
	got := make([]byte, len(text))
	if _, err := held.ReadAt(got, 0); err != nil || string(got) != text {
		t.Fatalf("a descriptor that stayed open reads %q, %v; want %q", got, err, text)
	}
	files{"shared": text}.verifyEverywhere(t, c, i)
	info, err := held.Stat()
	must(t, err)
	if off := time.Until(info.ModTime()); (off - shift).Abs() > time.Hour {
		t.Fatalf("the clock of node %s is off by %v, and its mtime by %v", c.Name(i), shift, off)
	}
}

// createTogether has every node create files in one new directory.
func createTogether(t *testing.T, c *harness.Cluster, dir string) {
	t.Helper()
	const each = 300
	must(t, os.Mkdir(filepath.Join(c.Mount(0), dir), 0o755))
	var group errgroup.Group
	for i := range c.Size() {
		group.Go(func() (err error) {
			for n := 0; n < each && err == nil; n++ {
				err = os.WriteFile(filepath.Join(c.Mount(i), dir, fmt.Sprint(c.Name(i), n)), nil, 0o644)
			}
			return err
		})
	}
	must(t, group.Wait())
	if names, err := os.ReadDir(filepath.Join(c.Mount(1), dir)); err != nil || len(names) != each*c.Size() {
		t.Fatalf("%s has %d names, %v", dir, len(names), err)
	}
}
