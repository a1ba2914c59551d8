package clustertest

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"votefs/cmd/e2e/harness"
)

func TestGrowingToThreeUnderAWriter(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	early := randomText(2 << 20)
	writeSynced(t, filepath.Join(c.Mount(0), "early"), early)
	w := harness.StartWriter(t, c.Mount(0))
	for _, block := range [][]string{{"a", "b"}, {"a", "b", "c"}} {
		c.Add()
		c.WaitHealthy()
		w.Progress()
		root := c.Status(0).Root()
		if !slices.Equal(root.Block, block) || root.W != 2 || root.R+root.W <= len(block) {
			t.Fatalf("with %d nodes, the root container is %+v", len(block), root)
		}
	}
	w.Finish()
	// The founder is now one of three, and can be spared.
	c.Kill(0)
	for _, i := range []int{1, 2} {
		wantContent(t, filepath.Join(c.Mount(i), "early"), early)
		w.Verify(c.Mount(i))
	}
}

func TestLaterNodesAreClientsUnlessTheyAsk(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	// These join while a copy is away, which must learn of them when it returns.
	c.Kill(2)
	client, weak := c.Add(), c.Add("--role", "WEAK")
	c.Restart(2)
	c.WaitHealthy()

	var got []string
	status := c.Status(2)
	for _, r := range status.Root().Representatives {
		got = append(got, fmt.Sprint(r.Node, " ", r.Kind, " ", r.Votes))
	}
	if want := []string{"a copy 1", "b copy 1", "c copy 1", "e weak 0"}; !slices.Equal(got, want) || len(status.Nodes) != 5 {
		t.Fatalf("representatives %q among %d nodes, want %q among 5", got, len(status.Nodes), want)
	}
	if _, err := os.Stat(filepath.Join(c.Data(client), "containers")); !os.IsNotExist(err) {
		t.Errorf("the client has a store: %v", err)
	}

	w := harness.StartWriter(t, c.Mount(client))
	c.Kill(c.Coordinator())
	w.Finish()
	w.Verify(c.Mount(weak))
	writeSynced(t, filepath.Join(c.Mount(weak), "f"), "from the weak node")
	wantContent(t, filepath.Join(c.Mount(client), "f"), "from the weak node")
}

func TestVotesShowsWhoHasWhichVersionOfAFile(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	path := filepath.Join(c.Mount(0), "dir", "changed")
	writeSynced(t, path, "first")
	writeSynced(t, filepath.Join(c.Mount(0), "dir", "untouched"), "first")
	versions := func(path string) (v []uint64) {
		for _, r := range c.Votes(1, path).Representatives {
			v = append(v, r.Version)
		}
		return v
	}
	allEqual := func(path string) func() error {
		return func() error {
			if v := versions(path); v[0] == 0 || !slices.Equal(v, []uint64{v[0], v[0], v[0]}) {
				return fmt.Errorf("%s has versions %v", path, v)
			}
			return nil
		}
	}
	harness.Eventually(t, allEqual("/dir/untouched"))

	c.Stop(2)
	writeSynced(t, path, "second")
	returnWithAHole(c, 2)
	harness.Eventually(t, func() error {
		if v := versions(path); v[0] != v[1] || v[2] == 0 || v[2] >= v[0] {
			return fmt.Errorf("want c behind, got versions %v", v)
		}
		return nil
	})
	check(t, allEqual("/dir/untouched")())
	wantOneLine(t, c.Run(1, "votes", "/dir/absent"), "/dir/absent", "no such file")
}

func TestSimultaneousJoinsMakeExactlyThreeCopies(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 2, harness.Options{})
	for i := 2; i < 6; i++ {
		harness.StartBackground(t, harness.Binary(t), "serve", "--join", c.Token(i%2), "--data", c.Data(i), "--name", c.Name(i), "--listen", c.Address(i))
	}
	for i := range 6 {
		if r := c.Run(i, "wait"); r.Code != 0 {
			t.Fatalf("node %s: %s", c.Name(i), r.Stderr)
		}
		harness.Eventually(t, func() error {
			if s := c.Status(i); s.Code != 0 || len(s.Nodes) != 6 || len(s.Root().Block) != 3 {
				return fmt.Errorf("node %s sees %+v", c.Name(i), s)
			}
			return nil
		})
	}
}
