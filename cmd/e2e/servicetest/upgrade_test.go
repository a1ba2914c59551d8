package servicetest

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"votefs/cmd/e2e/harness"
)

func TestTheFirstReleaseIsUpgradedANodeAtATime(t *testing.T) {
	t.Parallel()
	harness.Require(t)
	harness.RequirePrograms(t, "sqlite3")
	released, current := harness.BinaryAt(t, harness.FirstRelease), harness.Binary(t)
	// Two copies get a protocol that uses the boot service, and three get plain majorities.
	for _, nodes := range []int{3, 2} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			c := harness.Start(t, 0, harness.Options{})
			for i := range nodes {
				c.SetBinary(i, released)
				c.Add()
			}
			c.WaitHealthy()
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
			// The old binary reads what the new one has written, and then has to vote.
			replace(0, released)
			replace(1, current)

			for i := range nodes {
				if got, want := must(t, "sqlite3", c.Mount(i)+"/db", "pragma integrity_check; select count(*) from t"), fmt.Sprintf("ok\n%d\n", rows); got != want {
					t.Errorf("on %s the database says %q, want %q", c.Name(i), got, want)
				}
			}
			if diverted, _ := os.ReadDir(c.Mount(0) + "/lost+found"); len(diverted) > 0 {
				t.Errorf("changes were diverted to lost+found: %v", diverted)
			}
			if r := c.Run(1, "scrub"); r.Code != 0 {
				t.Errorf("scrub: %+v", r)
			}
		})
	}
}
