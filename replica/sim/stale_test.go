package sim

import (
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"votefs/replica/quorum"
)

// heldLockFile runs a script in which a program on the client d has made a lock file, and synced it.
func heldLockFile(t *testing.T, script func(c *cluster, holder, other *program)) {
	synctest.Test(t, func(t *testing.T) {
		c := newSite(t, 1, 3, 1, quorum.ProofNone, &marks{counts: map[string]int{}})
		defer c.shutDown()
		c.establish(nil)
		a, d := c.named("a"), c.named("d")
		holder, other := d.volume.newProgram(d.alive), a.volume.newProgram(a.alive)
		s := stage{c}
		s.must(holder.writeFile(rootDir, lockName, syscall.O_CREAT|syscall.O_EXCL, "held", true))
		for _, name := range []string{"first", "second", "scribbles"} {
			s.must(holder.writeFile(rootDir, name, syscall.O_CREAT, "old", true))
		}
		script(c, holder, other)
	})
}

func TestAHolderWhoseLockFileWasBrokenChangesNothing(t *testing.T) {
	heldLockFile(t, func(c *cluster, holder, other *program) {
		s := stage{c}
		c.split(holder.node)
		s.must(holder.writeFile(rootDir, "first", 0, "new", false))
		time.Sleep(2 * lockTimeout)
		s.must(other.tree.Unlink(other, rootDir, lockName))
		s.must(other.writeFile(rootDir, lockName, syscall.O_CREAT|syscall.O_EXCL, "taken", true))
		c.heal(false)
		_ = holder.writeFile(rootDir, "second", 0, "new", true) // the files show what became of these
		_ = holder.tree.Unlink(holder, rootDir, lockName)
		for name, want := range map[string]string{"first": "old", "second": "old", lockName: "taken"} {
			if got, err := other.readFile(rootDir, name); got != want {
				t.Errorf("%s has %q, and not %q: %v", name, got, want, err)
			}
		}
	})
}

func TestAHolderOfALockFileDoesNotGoOnPastADivertedChange(t *testing.T) {
	heldLockFile(t, func(c *cluster, holder, other *program) {
		s, bystander := stage{c}, holder.node.volume.newProgram(holder.alive)
		c.split(holder.node)
		s.must(bystander.writeFile(rootDir, "scribbles", 0, "one", false))
		s.must(holder.writeFile(rootDir, "first", 0, "new", false))
		s.must(other.writeFile(rootDir, "scribbles", 0, "two", true))
		c.heal(false)
		time.Sleep(time.Second)
		err := holder.writeFile(rootDir, "second", 0, "new", true)
		first, failure := other.readFile(rootDir, "first")
		if s.must(failure); err == nil && first != "new" {
			t.Error("the holder synced a change, and has not been told that its earlier one was diverted")
		}
	})
}
