package servicetest

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"votefs/cmd/e2e/harness"
)

func startReleased(t *testing.T, nodes int, released string) *harness.Cluster {
	t.Helper()
	c := harness.Start(t, 0, harness.Options{})
	for i := range nodes {
		c.SetBinary(i, released)
		c.Add()
	}
	c.WaitHealthy()
	return c
}

// variety makes each kind of inode, and enough dead payloads for a sweep, in the directory $1.
const variety = `cd "$1"; mkdir -p made/sub; cd made
head -c 2M /dev/urandom >sub/kept; ln sub/kept link; ln -s sub/kept symlink; mkfifo fifo; mv sub moved
head -c 24M /dev/urandom >dead; sync dead; rm dead; sync .`

// inventory prints what variety has left.
const inventory = `cd "$1"/made; find . -printf '%p %M %n %s %T@ %l\n' | sort; cksum link`

func TestTheFirstReleaseIsUpgradedANodeAtATime(t *testing.T) {
	t.Parallel()
	harness.Require(t)
	harness.RequirePrograms(t, "sqlite3")
	released, current := harness.BinaryAt(t, harness.FirstRelease), harness.Binary(t)
	t.Run("finish", func(t *testing.T) {
		t.Parallel()
		finishAnUpgrade(t, released, current)
	})
	// Two copies get a protocol that uses the boot service, and three get plain majorities.
	for _, nodes := range []int{3, 2} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			c := startReleased(t, nodes, released)
			must(t, "sqlite3", c.Mount(0)+"/db", "create table t (x)")
			old := harness.RandomText(3 << 20)
			harness.WriteSynced(t, c.Mount(0)+"/dir/old", old)

			var rows int64
			var writers []*harness.Writer
			// replace changes one node's binary while programs work on every other mount.
			replace := func(node int, binary string) {
				var loads []*load
				for i := range nodes {
					if i != node {
						loads = append(loads, startLoad(t, c.Mount(i), fmt.Sprint(c.Name(i), len(writers))))
					}
				}
				writer := harness.StartWriter(t, c.Mount((node+1)%nodes))
				c.Stop(node)
				writer.Progress()
				c.SetBinary(node, binary)
				c.Restart(node)
				c.WaitHealthy()
				writer.Finish()
				for _, l := range loads {
					rows += l.finish(t, c.Mount(node))
				}
				writers = append(writers, writer)
				for _, w := range writers {
					w.Verify(c.Mount(node))
				}
				harness.WantContent(t, filepath.Join(c.Mount(node), "dir/old"), old)
			}
			for i := range nodes {
				replace(i, current)
			}
			must(t, "sh", "-ec", variety, "sh", c.Mount(0))
			made := must(t, "sh", "-ec", inventory, "sh", c.Mount(1))
			// The old binary reads what the new one has written, and then has to vote.
			replace(0, released)
			replace(1, current)
			if r := c.Run(1, "scrub"); r.Code != 0 {
				t.Errorf("scrub: %+v", r)
			}
			for i := 1; i < nodes; i++ {
				replace(i, released)
			}

			for i := range nodes {
				if got := must(t, "sh", "-ec", inventory, "sh", c.Mount(i)); got != made {
					t.Errorf("on %s the old binary finds\n%s\nand the new one found\n%s", c.Name(i), got, made)
				}
				if got, want := must(t, "sqlite3", c.Mount(i)+"/db", "pragma integrity_check; select count(*) from t"), fmt.Sprintf("ok\n%d\n", rows); got != want {
					t.Errorf("on %s the database says %q, want %q", c.Name(i), got, want)
				}
			}
			if diverted, _ := os.ReadDir(c.Mount(0) + "/lost+found"); len(diverted) > 0 {
				t.Errorf("changes were diverted to lost+found: %v", diverted)
			}
			if r := c.Run(1, "scrub"); r.Code != 0 {
				t.Errorf("the old binary's scrub: %+v", r)
			}
		})
	}
}
