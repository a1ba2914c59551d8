package sim

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"votefs/replica/session"
	"votefs/store/base/span"
	"votefs/store/record"
)

var (
	seeds     = flag.Uint64("seeds", 0, "how many seeds each simulation runs; 0 for its own default")
	firstSeed = flag.Uint64("first", 1, "the first seed")
	protocol  = flag.String("protocol", "", "give every run rules under this protocol")
)

// runSeeds runs a simulation once for each seed. toReach says, for each rare event, how many seeds are
// sure to reach it.
func runSeeds(t *testing.T, byDefault uint64, toReach map[string]uint64, run func(*testing.T, uint64, *marks)) {
	m, count := &marks{counts: map[string]int{}}, cmp.Or(*seeds, byDefault)
	var ran atomic.Uint64 // fewer than count if -run picks some out
	t.Run("seed", func(t *testing.T) {
		for seed := *firstSeed; seed < *firstSeed+count; seed++ {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				t.Parallel()
				ran.Add(1)
				synctest.Test(t, func(t *testing.T) { run(t, seed, m) })
			})
		}
	})
	for _, name := range slices.Sorted(maps.Keys(toReach)) {
		if t.Logf("%7d %s", m.counts[name], name); m.counts[name] == 0 && *protocol == "" && ran.Load() >= toReach[name] {
			t.Errorf("no run reached %q", name)
		}
	}
}

func TestSimulation(t *testing.T) { runSeeds(t, 100, seedsToReach, simulate) }

func simulate(t *testing.T, seed uint64, m *marks) {
	layout := newDice(seed, 3)
	c := newCluster(t, seed, pick(layout, 1, 2, 3, 3, 3, 3, 4, 5), layout.below(2), m)
	defer c.shutDown()
	if seed%2 == 0 {
		c.album = &album{byName: map[string]string{}}
	}
	c.heal(false)
	reweigh := layout.chance(0.4)
	switch roll := layout.below(10); {
	case roll > 3 || *protocol != "":
		if err := c.setRules(c.nodes[0].container, c.layout(), 30*time.Second); err != nil {
			t.Fatal(err)
		}
	case roll > 1: // otherwise the faults strike while the cluster grows
		if c.await("the cluster to grow", c.healthy); len(c.members) > 2 && !reweigh && layout.chance(0.5) {
			c.wipe(c.nodes[layout.below(len(c.members))])
		}
	}
	c.injectFaults(30*time.Second, reweigh)
	c.changes.Wait()

	c.heal(false)
	for _, n := range c.nodes {
		if n.repairHeld {
			c.stop(n)
			c.boot(n, false)
		}
	}
	c.checkSafety()
}

// checkSafety ends a run whose faults have all been healed.
func (c *cluster) checkSafety() {
	c.demandProgress()
	for _, n := range c.nodes {
		n.volume.unmount(10 * time.Second)
		n.volume = nil
		for _, m := range n.mounts {
			m.unmount(10 * time.Second)
		}
	}
	if c.album != nil {
		c.checkSnapshots()
	}
	committed := c.readEverything()
	c.await("every copy to be complete", c.healthy)
	c.compareCopies()
	c.history.check(c.t, committed)
}

func (c *cluster) await(what string, ready func() bool) { c.awaitFor(30*time.Second, what, ready) }

func (c *cluster) awaitFor(limit time.Duration, what string, ready func() bool) {
	for began := time.Now(); !ready(); time.Sleep(100 * time.Millisecond) {
		if time.Since(began) > limit {
			c.t.Fatalf("gave up waiting for %s: %+v", what, c.running()[0].container.Status(context.Background(), ""))
		}
	}
}

func (c *cluster) healthy() bool {
	return c.running()[0].container.Status(context.Background(), "").Healthy()
}

// demandProgress waits for every mount to finish more work.
func (c *cluster) demandProgress() {
	for _, n := range c.nodes {
		for _, m := range n.mounts {
			before := m.bursts.Load()
			c.await(m.name+" to make progress", func() bool { return m.bursts.Load() > before+1 })
		}
	}
}

// readEverything adds a last read of each group to the history, and returns the journal.
func (c *cluster) readEverything() map[string]bool {
	m := c.mount(pick(c.dice, c.nodes...), "last")
	defer m.unmount(10 * time.Second)
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	scan := func(keys span.Range) (entries []session.Entry) {
		if err := m.session.Run(ctx, func(tx *session.Tx) error {
			entries = tx.Scan(keys, 1<<20)
			return nil
		}); err != nil {
			c.t.Fatalf("reading %v at the end: %v", keys, err)
		}
		return entries
	}
	committed := map[string]bool{}
	for _, e := range scan(journal) {
		committed[e.Key[len(journal.Lo):]] = true
	}
	for group := range groups {
		op := &operation{id: "the last", mount: m.name, group: group, hi: keysPerGroup, call: c.history.now()}
		op.read = values(scan(keysOf(group, 0, keysPerGroup)))
		c.history.add(op)
	}
	return committed
}

// compareCopies checks that all disks have the same entries, and exactly the payloads that those name.
func (c *cluster) compareCopies() {
	time.Sleep(15 * time.Second)
	rules := c.newest().Rules
	var first []string
	for _, n := range c.nodes {
		m := rules.Member(n.name)
		if m == nil {
			if n.disk != nil {
				c.t.Errorf("%s keeps a store that the rules do not name", n.name)
			}
			continue
		}
		var contents []string
		named := map[string]bool{}
		for keys := (span.Range{Lo: record.Low, Hi: record.High}); !keys.Empty(); {
			entries, next, err := n.store.Scan(keys, 1000, false)
			if keys.Lo = next; err != nil {
				c.t.Fatal(err)
			}
			for _, e := range entries {
				contents = append(contents, fmt.Sprintf("%q=%q@%d", e.Key, e.Value, e.Version))
				for _, ref := range e.Payloads {
					if ref.Borrowed {
						named["n"+ref.Id] = true
					}
					if m.Witness {
						named["w"+ref.Id] = true
						continue
					}
					named["p"+ref.Id] = true
					if data, err := n.store.Payload(ref); err != nil || data == nil || e.Key[0] == 'g' && string(data) != string(payloadOf(string(e.Value))) {
						c.t.Errorf("%s has the payload %q for %q: %v", n.name, data, e.Value, err)
					}
				}
			}
		}
		if first == nil {
			first = contents
		} else if !slices.Equal(contents, first) {
			c.t.Errorf("%s has\n%v\nand the first copy has\n%v", n.name, contents, first)
		}
		stored := map[string]bool{}
		if err := n.disk.View().Ascend(span.Range{Lo: "d", Hi: "x"}, 0, func(key string, _ []byte) bool {
			if key[0] != 'e' {
				stored[key] = true
			}
			return true
		}); err != nil || !maps.Equal(stored, named) {
			c.t.Errorf("beside entries, %s stores %q and should store %q: %v", n.name, slices.Sorted(maps.Keys(stored)), slices.Sorted(maps.Keys(named)), err)
		}
	}
}
