package clustertest

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

func attributes(_ string, info fs.FileInfo) (string, error) {
	stat, _ := info.Sys().(*syscall.Stat_t)
	return fmt.Sprintf("inode %d, %v, %d links, owner %d:%d, modified %v", stat.Ino, info.Mode(), stat.Nlink, stat.Uid, stat.Gid, stat.Mtim), nil
}

// makeTree fills dir with a little of everything.
func makeTree(t *testing.T, dir string) {
	t.Helper()
	sizes := []int{0, 1, 700, 4096, 70_000}
	for i := range 100 {
		path := filepath.Join(dir, fmt.Sprintf("d%d/e%d/f%d", i%4, i%3, i))
		check(t, os.MkdirAll(filepath.Dir(path), 0o750))
		check(t, os.WriteFile(path, []byte(randomText(sizes[i%len(sizes)])), fs.FileMode(0o600+i%8)))
	}
	big := filepath.Join(dir, "big")
	check(t, os.WriteFile(big, []byte(randomText(3<<20+17)), 0o644))
	check(t, os.Truncate(big, 5<<20))
	check(t, os.Chown(big, nobody, nobody))
	check(t, os.Link(big, filepath.Join(dir, "d0/hard link")))
	check(t, os.Symlink("../big", filepath.Join(dir, "d1/symlink")))
	check(t, os.Mkdir(filepath.Join(dir, "empty"), 0o700))
}

func TestATreeIsTheSameEverywhereAndAfterKillingAll(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	source := t.TempDir()
	makeTree(t, source)
	if r := harness.Exec(t, "cp", "-a", source, filepath.Join(c.Mount(0), "tree")); r.Code != 0 {
		t.Fatal(r.Stderr)
	}
	wantContents := snapshot(t, source, content)
	wantAttributes := snapshot(t, filepath.Join(c.Mount(0), "tree"), attributes)
	compare := func(i int) {
		t.Helper()
		tree := filepath.Join(c.Mount(i), "tree")
		wantSame(t, tree, snapshot(t, tree, content), wantContents)
		wantSame(t, tree, snapshot(t, tree, attributes), wantAttributes)
	}
	// There is no fsync: what another mount has seen is as safe.
	compare(1)
	compare(2)
	for _, order := range [][]int{{2, 1, 0}, {1, 0, 2}, {0, 2, 1}} {
		for i := range 3 {
			c.Kill(i)
		}
		c.Restart(order[0])
		c.Restart(order[1])
		compare(order[0])
		c.Restart(order[2])
		compare(order[1])
		compare(order[2])
	}
	c.WaitHealthy()
}

func TestSIGTERMFlushesAndUnmounts(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	for i := range 3 {
		other := (i + 1) % 3
		w := harness.StartWriter(t, c.Mount(other))
		// The file is neither synced nor closed, so only the stop can flush it.
		want := randomText(4 << 20)
		file, err := os.Create(filepath.Join(c.Mount(i), "unsynced"))
		check(t, err)
		_, err = file.WriteString(want)
		check(t, err)
		c.Stop(i)
		_ = file.Close()
		if left := harness.Mounts(c.Mount(i)); len(left) > 0 {
			t.Fatalf("still mounted: %v", left)
		}
		wantContent(t, filepath.Join(c.Mount(other), "unsynced"), want)
		c.Restart(i, "--join", "a member ignores the token")
		w.Finish()
		w.Verify(c.Mount(i))
		c.WaitHealthy()
	}
	// The last to stop has no quorum, and nothing to flush.
	for i := range 3 {
		c.Stop(i)
	}
}

func TestANodeKeepsItsVoteAfterUmount(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 2, harness.Options{})
	check(t, os.WriteFile(filepath.Join(c.Mount(1), "f"), []byte("unsynced"), 0o644))
	check(t, syscall.Unmount(c.Mount(1), 0))
	wantContent(t, filepath.Join(c.Mount(0), "f"), "unsynced")
	writeSynced(t, filepath.Join(c.Mount(0), "g"), "has both votes")
	if block := c.Status(0).Root().Block; len(block) != 2 {
		t.Errorf("the majority block is %v", block)
	}
	c.Stop(1)
}

func TestWithoutAQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	path := filepath.Join(c.Mount(0), "f")
	writeSynced(t, path, "kept")
	c.Kill(1)
	c.Kill(2)
	c.Restart(0, "-o", "timeout=1s")
	if mounts := harness.Mounts(c.Mount(0)); len(mounts) != 1 {
		t.Fatalf("want one mount, got %v", mounts)
	}
	if _, err := os.ReadFile(path); !errors.Is(err, syscall.EIO) {
		t.Errorf("reading gave %v, want EIO", err)
	}
	if r := c.Run(0, "status"); r.Code != 2 || !strings.Contains(r.Stdout, "start or reconnect b or c") {
		t.Errorf("status gave exit %d and\n%s", r.Code, r.Stdout)
	}
	wantOneLine(t, c.Run(0, "wait", "--timeout", "2s"), "still not writable", "b or c")

	c.Restart(2)
	c.WaitWritable()
	wantContent(t, filepath.Join(c.Mount(2), "f"), "kept")
	wantContent(t, path, "kept")
	if s := c.Status(0); s.Code != 1 || !s.Nodes[0].Up || s.Nodes[1].Up || !s.Nodes[2].Up {
		t.Errorf("with b down, status is %+v", s)
	}
}

func TestWatchFollowsANodeThroughARestart(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	watch := harness.StartBackground(t, harness.Binary(t), "status", "--watch", "--data", c.Data(0))
	await := func(pattern string) {
		t.Helper()
		harness.Eventually(t, func() error {
			if !regexp.MustCompile("(?s)" + pattern).MatchString(watch.Output()) {
				return fmt.Errorf("no %q in\n%s", pattern, watch.Output())
			}
			return nil
		})
	}
	await("Healthy")
	c.Stop(0)
	await("Healthy.*no node answers")
	c.Restart(0)
	await("no node answers.*Healthy")
}

func TestAStoreWithoutItsCatalogIsNotWiped(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	writeSynced(t, filepath.Join(c.Mount(0), "f"), "precious")
	c.Stop(0)
	catalog, aside := filepath.Join(c.Data(0), "catalog.json"), filepath.Join(c.Data(0), "aside")
	check(t, os.Rename(catalog, aside))
	wantOneLine(t, c.Run(0, "serve", "--init", "--listen", c.Address(0)), "lost its catalog")
	check(t, os.Rename(aside, catalog))
	c.Restart(0)
	wantContent(t, filepath.Join(c.Mount(0), "f"), "precious")
}

// Removed files are destroyed in the background, which is no change of the user's.
func TestStoppingWithNoQuorumAndNothingUnsynced(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	last := c.Coordinator()
	file := filepath.Join(c.Mount(last), "file")
	for range 20 {
		writeSynced(t, file, "text")
		check(t, os.Remove(file))
		time.Sleep(200 * time.Millisecond)
	}
	must(t, c, last, "sync "+c.Mount(last))
	c.Stop((last + 1) % 3)
	c.Stop((last + 2) % 3)
	time.Sleep(2 * time.Second)
	c.Stop(last)
}
