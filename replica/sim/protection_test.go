package sim

import (
	"context"
	"flag"
	"fmt"
	"syscall"
	"testing"
	"time"
)

var heldLockFiles = flag.Bool("held-lock-files", false,
	"let programs take for stale the lock files of holders that are merely cut off")

// TestLocksProtect has programs share files under every kind of lock, while nodes are cut off for longer
// than a lock lasts.
func TestLocksProtect(t *testing.T) {
	runSeeds(t, 20, map[string]uint64{
		"program refused": 20, "journal rolled back": 100, "stale lock broken": 100,
		"running node fenced": 100, "failed fence": 200, "node down": 200, "ghost": 20,
	}, simulateLocks)
}

func simulateLocks(t *testing.T, seed uint64, m *marks) {
	d := newDice(seed, 3)
	copies := pick(d, 1, 2, 2, 3, 3, 3, 3, 4)
	c := randomSite(t, seed, copies, max(2-copies, d.below(3)), m)
	defer c.shutDown()
	c.site.fenceFaults = pick(d, 0, 0, 0.5)
	c.establish(c.siteLayout())

	ledgers := []*ledger{newLedger(d, 0)}
	if d.chance(0.5) {
		ledgers = append(ledgers, newLedger(d, 1))
	}
	c.onVolume(c.nodes[0], func(p *program) error {
		for _, l := range ledgers {
			if err := l.create(p); err != nil {
				return err
			}
		}
		return nil
	})
	c.programs = func(n *node) {
		for range 1 + c.dice.below(2) {
			n.volume.spawn(func(p *program) { work(p, ledgers) })
		}
	}
	for _, n := range c.running() {
		c.programs(n)
	}

	reweigh := d.chance(0.2)
	for end := time.Now().Add(50 * time.Second); time.Now().Before(end); {
		if d.chance(0.25) {
			c.maroon()
		} else {
			c.strike(false, reweigh)
		}
	}
	c.changes.Wait()
	c.restore()
	for _, l := range ledgers {
		before := l.count()
		c.awaitFor(2*time.Minute, l.name+" to be used again", func() bool { return l.count() > before })
	}
	c.checkLedgers(ledgers)
	c.checkSafety()
}

func newLedger(d *dice, i int) *ledger {
	kind := pick(d, "flock", "fcntl", "file", "directory")
	l := &ledger{mutex: advisory{flock: kind == "flock"}, books: pick[books](d, bank{}, countedLog{}), barriers: d.chance(0.5)}
	if kind == "file" || kind == "directory" {
		l.mutex = &lockFile{isDir: kind == "directory", timesOut: *heldLockFiles, makers: map[uint64]*maker{}}
	}
	l.name = fmt.Sprintf("%d-%s-%T-barriers=%v", i, kind, l.books, l.barriers)
	return l
}

// scribble overwrites a shared file for a while, under no lock. If its node is cut off its writes may
// conflict, and then the changes that other programs made after them are diverted too.
func scribble(p *program) {
	for i := 0; i < 40 && p.pause(50*time.Millisecond); i++ {
		_ = p.writeFile(rootDir, "scribbles", syscall.O_CREAT, p.String(), false) // nothing depends on it
	}
}

// maroon cuts off a node that is using a lock, mostly for longer than the lock lasts.
func (c *cluster) maroon() {
	c.heal(false)
	c.holder.Store(nil)
	for began := time.Now(); c.holder.Load() == nil; time.Sleep(20 * time.Millisecond) {
		if time.Since(began) > 5*time.Second {
			return
		}
	}
	n := c.holder.Load()
	conflict := c.dice.chance(0.3)
	if conflict && n.volume != nil {
		n.volume.spawn(scribble)
	}
	time.Sleep(c.dice.within(pick(c.dice, 50*time.Millisecond, time.Second)))
	c.split(n)
	if other := pick(c.dice, c.nodes...); conflict && other.volume != nil {
		other.volume.spawn(scribble)
	}
	time.Sleep(pick(c.dice, time.Second, lockTimeout, lockTimeout) + c.dice.within(6*time.Second))
	c.heal(false)
}

// onVolume runs a program that must succeed.
func (c *cluster) onVolume(n *node, main func(*program) error) {
	ctx, cancel := context.WithTimeout(n.alive, 30*time.Second)
	defer cancel()
	if err := main(n.volume.newProgram(ctx)); err != nil {
		c.t.Fatal(err)
	}
}

// checkLedgers stops the programs, and takes a last look from a new mount.
func (c *cluster) checkLedgers(ledgers []*ledger) {
	for _, n := range c.nodes {
		n.volume.unmount(10 * time.Second)
		n.volume = nil
	}
	n := pick(c.dice, c.nodes...)
	n.volume = mountVolume(n)
	for _, l := range ledgers {
		c.onVolume(n, func(p *program) error {
			view, err := p.readAll(l.data)
			l.add(section{id: c.history.ids.Add(1), holder: "the last reader", view: view})
			return err
		})
		if lock, ok := l.mutex.(*lockFile); ok && lock.raced {
			c.story.tell("%s is not judged", l.name)
		} else if err := l.check(); err != nil {
			c.t.Error(err)
		}
	}
}
