package clustertest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

// wantOnDisk requires that node i has every file by itself, by reading with
// all other nodes dead. It then brings them back.
func wantOnDisk(t *testing.T, c *harness.Cluster, i int, files map[string]string) {
	t.Helper()
	for other := range c.Size() {
		if other != i {
			c.Kill(other)
		}
	}
	dir := c.Mount(i) + "-stale"
	must(t, c, i, "mount "+dir+" -o stale,timeout=5s")
	wantFiles(t, dir, files)
	for other := range c.Size() {
		if other != i {
			c.Restart(other)
		}
	}
	c.WaitHealthy()
}

func TestAWipedNodeComesBackAndFillsByItself(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	files := fill(t, c.Mount(2), sized(4, 200))

	c.Kill(1)
	check(t, os.RemoveAll(filepath.Join(c.Data(1), "containers")))
	c.Restart(1)
	c.WaitHealthy()
	wantOnDisk(t, c, 1, files)

	// By now c has restarted, so a new directory's count would start below its sessions'.
	writeSynced(t, filepath.Join(c.Mount(2), "f"), "before")
	join := []string{"--join", c.Token(0), "--name", "c"}
	elsewhere := append([]string{"serve", "--listen", c.Address(3)}, join...)
	wantOneLine(t, c.Run(3, append(elsewhere, "--replace")...), "node c still answers")
	c.Kill(2)
	check(t, os.RemoveAll(c.Data(2)))
	wantOneLine(t, c.Run(3, elsewhere...), "add --replace")
	c.Restart(2, append(join, "--replace", "--listen", c.Address(2), "--mount", c.Mount(2))...)
	c.WaitHealthy()
	writeSynced(t, filepath.Join(c.Mount(2), "f"), "after")
	wantContent(t, filepath.Join(c.Mount(0), "f"), "after")
	wantOnDisk(t, c, 2, files)
}

func TestReplacingAndRemovingNodes(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 4, harness.Options{})
	must(t, c, 0, "container create /w --votes c=2,a=2,b=1 --witness b")
	files := fill(t, filepath.Join(c.Mount(0), "w"), 2)
	w := harness.StartWriter(t, c.Mount(0))
	c.Kill(2)
	wantOneLine(t, run(c, 0, "node remove b"), "nothing has changed", "cannot spare node b", "no quorum without c")
	must(t, c, 0, "node replace c d")
	must(t, c, 0, "node remove c")
	awaitRepresentatives(t, c, 0, "/", "a:copy:1 b:copy:1 d:copy:1")
	awaitRepresentatives(t, c, 0, "/w", "d:copy:2 a:copy:2 b:witness:1")
	w.Finish()

	c.Restart(2)
	harness.Eventually(t, func() error {
		if !strings.Contains(c.Log(2), "does not take this node for a member") {
			return fmt.Errorf("the removed node has not noticed")
		}
		return nil
	})
	if s := c.Status(2); s.Root().Writable {
		t.Errorf("the removed node's status is %+v", s)
	}
	c.Kill(2)
	c.Kill(0)
	if nodes := c.Status(3).Nodes; len(nodes) != 3 {
		t.Errorf("the nodes are %v", nodes)
	}
	w.Verify(c.Mount(3))
	wantFiles(t, filepath.Join(c.Mount(3), "w"), files)
}

func TestRecoveringFromALostQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	files := fill(t, c.Mount(0), 2)
	c.WaitHealthy()
	c.Kill(2)
	inode := func(node int, name string) uint64 {
		path := filepath.Join(c.Mount(node), name)
		writeSynced(t, path, "recovered")
		var st syscall.Stat_t
		if err := syscall.Stat(path, &st); err != nil {
			t.Fatal(err)
		}
		return st.Ino
	}
	lost := inode(0, "lost")
	c.Kill(0)
	c.Kill(1)
	c.Restart(2)
	time.Sleep(time.Second) // a store promises nothing for one lease after it opens
	harness.Eventually(t, func() error {
		if root := c.Votes(2, "/"); root.Readable || root.Coordinator != "" {
			return fmt.Errorf("one of three gives %+v", root)
		}
		return nil
	})
	wantSays(t, must(t, c, 2, "segments"), "a, b, c")
	wantOneLine(t, run(c, 2, "container set / --votes c=1"), "start or reconnect a or b")
	wantOneLine(t, run(c, 2, "container recover /"), "may be lost", "--accept-data-loss")
	if c.Status(2).Root().Writable {
		t.Fatal("it recovered without consent")
	}

	wantSays(t, must(t, c, 2, "container recover / --accept-data-loss"), "--votes c=1", "votefs node remove a", "votefs node remove b")
	must(t, c, 2, "node remove a")
	must(t, c, 2, "node remove b")
	c.Stop(2)
	c.Restart(2)
	c.WaitHealthy()
	wantFiles(t, c.Mount(2), files)
	if fresh := inode(2, "f"); fresh < lost+1<<30 {
		t.Errorf("inode %d is among those that may have been issued before, such as %d", fresh, lost)
	}
	newcomer := c.Add()
	must(t, c, 2, "container set / --votes c=1,d=1")
	wantContent(t, filepath.Join(c.Mount(newcomer), "f"), "recovered")
}
