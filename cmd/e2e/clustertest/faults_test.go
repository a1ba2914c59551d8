package clustertest

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

// forEachVictim picks a victim, and a survivor to write on, in each of the ways
// that the two can stand to the coordinator. The cluster must heal every time.
func forEachVictim(t *testing.T, c *harness.Cluster, strike func(victim, survivor int)) {
	t.Helper()
	for _, offsets := range [][2]int{{0, 1}, {1, 0}, {1, 2}} {
		coordinator := c.Coordinator()
		victim, survivor := (coordinator+offsets[0])%3, (coordinator+offsets[1])%3
		t.Logf("coordinator %s, victim %s, writer %s", c.Name(coordinator), c.Name(victim), c.Name(survivor))
		strike(victim, survivor)
		c.WaitHealthy()
	}
}

func TestKillingAnyNodeLosesNothing(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	forEachVictim(t, c, func(victim, survivor int) {
		w := harness.StartWriter(t, c.Mount(survivor))
		c.Kill(victim)
		w.Progress()
		if got := states(c, survivor)[c.Name(victim)]; got != "down" {
			t.Errorf("the killed node is %q", got)
		}
		c.Restart(victim)
		w.Finish()
		for i := range 3 {
			w.Verify(c.Mount(i))
		}
	})
}

func TestACutOffNodeServesNothingStaleAndSyncsNothing(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{Namespaces: true})
	forEachVictim(t, c, func(victim, survivor int) {
		shared, own := "shared", fmt.Sprint("own-", time.Now().UnixNano())
		writeSynced(t, filepath.Join(c.Mount(survivor), shared), "old")
		writeSynced(t, filepath.Join(c.Mount(victim), own), "old")
		w := harness.StartWriter(t, c.Mount(survivor))
		wantContent(t, filepath.Join(c.Mount(victim), shared), "old") // now it is cached there

		c.Cut(victim)
		// Other processes make these calls, since they block until the link heals.
		syncer := harness.StartBackground(t, "sh", "-c", `printf new | dd of="$0" conv=notrunc,fsync status=none`, filepath.Join(c.Mount(victim), own))
		w.Progress()
		writeSynced(t, filepath.Join(c.Mount(survivor), shared), "new")
		reader := harness.StartBackground(t, "cat", filepath.Join(c.Mount(victim), shared))
		if reader.Ended(2*time.Second) || syncer.Ended(0) {
			t.Fatalf("a call returned on the cut-off node: read %q, fsync %q", reader.Output(), syncer.Output())
		}
		if s := c.Status(victim); s.Code != 2 || s.Root().Writable {
			t.Errorf("the cut-off node's status is %+v", s)
		}

		c.Heal(victim)
		if !reader.Ended(time.Minute) || reader.Output() != "new" {
			t.Fatalf("the read that waited got %q", reader.Output())
		}
		// Nobody else touched that file, so the write commits once it can.
		if !syncer.Ended(time.Minute) || syncer.Err() != nil {
			t.Fatalf("the fsync that waited did not succeed: %s", syncer.Output())
		}
		w.Finish()
		for i := range 3 {
			w.Verify(c.Mount(i))
			wantContent(t, filepath.Join(c.Mount(i), own), "new")
		}
	})
}

func TestAnyTwoServeEverythingWhenNoCopyIsComplete(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	want := map[string]string{"dir": "directory"}
	var deleted []string
	put := func(i int, name string, size int) {
		want[name] = randomText(size)
		writeSynced(t, filepath.Join(c.Mount(i), name), want[name])
	}
	name := func(i int) string { return fmt.Sprintf("dir/%02d", i) }
	for i := range 18 {
		put(0, name(i), 100)
	}
	c.WaitHealthy()

	for absent := range 3 {
		c.Kill(absent)
		via := (absent + 1) % 3
		// Neighbouring names go in different rounds, so each delete coalesces
		// gaps that only some of the copies know.
		for i := absent; i < 18; i += 6 {
			check(t, os.Remove(filepath.Join(c.Mount(via), name(i))))
			delete(want, name(i))
			deleted = append(deleted, name(i))
			put(via, name(i+3), 5000)
		}
		put(via, name(absent)+"-new", 300_000)
		returnWithAHole(c, absent)
	}
	if got := states(c, 0); !maps.Equal(got, map[string]string{"a": "obsolete", "b": "obsolete", "c": "obsolete"}) {
		t.Fatalf("want no complete copy, got %v", got)
	}

	compare := func(i int) {
		t.Helper()
		wantSame(t, c.Mount(i), snapshot(t, c.Mount(i), content), want)
		for _, name := range deleted {
			if _, err := os.Lstat(filepath.Join(c.Mount(i), name)); !os.IsNotExist(err) {
				t.Fatalf("looking up the deleted %s on node %s: %v", name, c.Name(i), err)
			}
		}
	}
	for absent := range 3 {
		for i := range 3 {
			c.Kill(i) // so that no cache can answer
		}
		first, second := (absent+1)%3, (absent+2)%3
		c.Restart(first, "--hold-repair")
		c.Restart(second, "--hold-repair")
		compare(first)
		compare(second)
	}

	for i := range 3 {
		c.Restart(i)
	}
	c.WaitHealthy()
	for i := range 3 {
		compare(i)
	}
}
