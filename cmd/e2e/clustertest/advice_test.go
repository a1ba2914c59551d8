package clustertest

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"votefs/cmd/e2e/harness"
)

// A reader does what `votefs status` says, taking names and commands from its text alone.
type reader struct {
	t  *testing.T
	c  *harness.Cluster
	on int
}

// reads waits for advice that matches a pattern, and returns the pattern's group.
func (r reader) reads(pattern string) (group string) {
	r.t.Helper()
	harness.Eventually(r.t, func() error {
		text := r.c.Run(r.on, "status").Stdout
		match := regexp.MustCompile(pattern).FindStringSubmatch(text)
		if match == nil {
			return fmt.Errorf("no %q in\n%s", pattern, text)
		}
		group = match[len(match)-1]
		return nil
	})
	return group
}

// runs runs the first command in a line of advice, and returns all that it prints.
func (r reader) runs(pattern string) string {
	r.t.Helper()
	result := run(r.c, r.on, r.reads(pattern+"[^`\n]*`votefs ([^`]*)`"))
	return result.Stdout + result.Stderr
}

func (r reader) starts(pattern string) {
	r.t.Helper()
	for _, name := range regexp.MustCompile(`\b[a-i]\b`).FindAllString(r.reads(pattern), -1) {
		r.c.Restart(int(name[0] - 'a'))
	}
}

// The advice on disks is followed in faulttest, and that on links and addresses in nettest.
func TestAdviceLeadsToHealth(t *testing.T) {
	t.Parallel()
	for _, state := range []struct {
		name   string
		nodes  int
		follow func(r reader, c *harness.Cluster)
	}{
		{"voters are down", 3, func(r reader, c *harness.Cluster) {
			c.Kill(1)
			r.starts(`would stop writes. Start or reconnect (.*)\.`)
			c.WaitHealthy()
			c.Kill(1)
			c.Kill(2)
			r.starts(`to restore service, start or reconnect (b or c)\.`)
		}},
		{"the survivor of two", 2, func(r reader, c *harness.Cluster) {
			c.Kill(1)
			r.runs("if you are sure that b is switched off")
			c.WaitWritable()
			r.starts(`(b) is outside the majority block`)
			c.WaitHealthy()
			c.Stop(0)
			c.Kill(1)
			c.Restart(0)
			r.starts(`it waits for (\w), because`)
		}},
		{"a quorum is gone for good", 3, func(r reader, c *harness.Cluster) {
			c.Kill(1)
			c.Kill(2)
			wantSays(r.t, r.runs("if what is missing is gone for good"), "add --accept-data-loss")
			next := must(r.t, c, 0, "container recover / --accept-data-loss")
			for _, command := range regexp.MustCompile("Run `votefs ([^`]*)`").FindAllStringSubmatch(next, -1) {
				must(r.t, c, 0, command[1])
			}
			c.Restart(0)
			c.Add("--role", "copy")
			r.runs("d joined as a copy and holds nothing")
			r.runs("even a clean stop")
			c.WaitHealthy()
			c.Stop(3)
			c.WaitWritable()
			c.Restart(3)
		}},
		{"all copies of a container are gone", 3, func(r reader, c *harness.Cluster) {
			must(r.t, c, 0, "container create /lost --votes c=1")
			c.Kill(2)
			r.runs("if all its copies are gone for good")
			must(r.t, c, 0, "node remove c")
		}},
		{"this node has been removed", 3, func(r reader, c *harness.Cluster) {
			must(r.t, c, 1, "node remove a")
			r.reads("Stop it and delete its data directory; it can then join again")
			c.Kill(0)
			check(r.t, os.RemoveAll(c.Data(0)))
			c.Restart(0, "--join", c.Token(1), "--name", "a", "--listen", c.Address(0), "--mount", c.Mount(0))
		}},
		{"the mount has ended", 1, func(r reader, c *harness.Cluster) {
			check(r.t, syscall.Unmount(c.Mount(0), syscall.MNT_DETACH))
			r.starts(`has ended. Restart node (\w)`)
		}},
		{"the history has forked", 2, func(r reader, c *harness.Cluster) {
			c.Cut(1)
			for i := range 2 {
				harness.Eventually(r.t, func() error {
					if result := run(c, i, "node down "+c.Name(1-i)); result.Code != 0 {
						return fmt.Errorf("%+v", result)
					}
					return nil
				})
				harness.Eventually(r.t, func() error { return trySynced(filepath.Join(c.Mount(i), "side"), c.Name(i)) })
			}
			c.Heal(1)
			store := r.reads(`stop votefs, move (\S+) out of the data directory, and start it again`)
			c.Kill(1)
			check(r.t, os.Rename(filepath.Join(c.Data(1), store), filepath.Join(r.t.TempDir(), "forked")))
			c.Restart(1)
		}},
	} {
		t.Run(strings.ReplaceAll(state.name, " ", "-"), func(t *testing.T) {
			t.Parallel()
			c := harness.Start(t, state.nodes, harness.Options{Namespaces: true})
			writeSynced(t, filepath.Join(c.Mount(0), "file"), "text")
			c.WaitHealthy()
			state.follow(reader{t, c, 0}, c)
			c.WaitHealthy()
			wantContent(t, filepath.Join(c.Mount(0), "file"), "text")
		})
	}
}
