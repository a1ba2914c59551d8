package servicetest

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"votefs/cmd/e2e/harness"
)

// levels sums up `upgrade status --json` as the cluster's level, and each node's newest.
func levels(t *testing.T, c *harness.Cluster, node int) string {
	t.Helper()
	var status struct {
		Level int `json:"level"`
		Nodes []struct {
			Name        string `json:"name"`
			Up          bool   `json:"up"`
			Release     string `json:"release"`
			NewestLevel int    `json:"newest_level"`
		} `json:"nodes"`
	}
	check(t, json.Unmarshal([]byte(c.Run(node, "upgrade", "status", "--json").Stdout), &status))
	text := fmt.Sprint(status.Level)
	for _, n := range status.Nodes {
		if n.Up != (n.Release != "") {
			t.Errorf("the node %+v", n)
		}
		text += fmt.Sprintf(" %s=%d", n.Name, n.NewestLevel)
	}
	return text
}

func wantOutput(t *testing.T, r harness.Result, code int, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if r.Code != code || !strings.Contains(r.Stdout+r.Stderr, phrase) {
			t.Fatalf("want exit %d and %q: %+v", code, phrase, r)
		}
	}
}

func finishAnUpgrade(t *testing.T, released, current string) {
	c := startReleased(t, 3, released)
	upgrade := func(node int) {
		c.Stop(node)
		c.SetBinary(node, current)
		c.Restart(node)
		c.WaitHealthy()
	}
	wantLevels := func(node int, want string) {
		t.Helper()
		if got := levels(t, c, node); got != want {
			t.Fatalf("on %s the levels are %q, want %q", c.Name(node), got, want)
		}
	}
	upgrade(0)
	writer := harness.StartWriter(t, c.Mount(0))
	wantLevels(0, "1 a=2 b=1 c=1")
	wantOutput(t, c.Run(0, "status"), 0, "unfinished", "An older release runs on b and c")
	wantOutput(t, c.Run(0, "upgrade", "finish"), 1, "stays at level 1", "An older release runs on b and c")
	for _, line := range []string{"snapshot create / one", "snapshot schedule / --daily 1", "clone / /copy", "container set / --quota 1G"} {
		wantOutput(t, c.Run(0, strings.Fields(line)...), 1, "upgrade to be finished")
	}

	upgrade(1)
	c.Stop(2)
	backup := c.Data(2) + ".backup"
	must(t, "cp", "-a", "--sparse=always", c.Data(2), backup)
	wantLevels(0, "1 a=2 b=2 c=0")
	wantOutput(t, c.Run(1, "upgrade", "finish"), 1, "stays at level 1", "Node c does not answer")
	c.SetBinary(2, current)
	c.Restart(2)
	c.WaitHealthy()

	advice := strings.Join(c.Status(1).Root().Advice, " ")
	commands := regexp.MustCompile("`votefs ([^`]+)`").FindAllStringSubmatch(advice, -1)
	if len(commands) != 1 {
		t.Fatalf("with every node ready, the advice is %q", advice)
	}
	wantOutput(t, c.Run(1, strings.Fields(commands[0][1])...), 0, "now at level 2")
	wantOutput(t, c.Run(2, "upgrade", "finish"), 0, "at level 2 already")
	for i := range c.Size() {
		wantLevels(i, "2 a=2 b=2 c=2")
		if advice := c.Status(i).Root().Advice; len(advice) > 0 {
			t.Errorf("%s still advises %q", c.Name(i), advice)
		}
	}
	wantOutput(t, c.Run(2, "snapshot", "create", "/", "one"), 0, "/.snapshots/one")
	writer.Progress()

	// The first release does not start on a member's directory, and does not join.
	c.Stop(2)
	sums := func() string { return must(t, "find", c.Data(2), "-type", "f", "-exec", "cksum", "{}", "+") }
	before := sums()
	wantOutput(t, harness.Exec(t, released, "serve", "--data", c.Data(2)), 1, "catalog.json has format 2", "upgrade votefs")
	if after := sums(); after != before {
		t.Errorf("the directory has changed from\n%s\nto\n%s", before, after)
	}
	join := harness.Exec(t, released, "serve", "--data", c.Data(2)+".new", "--name", "d", "--listen", c.Address(2), "--join", c.Token(0))
	wantOutput(t, join, 1, "speaks protocol version 2 and this node version 1; upgrade votefs on this node")

	// On a backup from before the raise it starts, and is left out until it has been upgraded.
	check(t, os.RemoveAll(c.Data(2)))
	check(t, os.Rename(backup, c.Data(2)))
	c.SetBinary(2, released)
	c.Restart(2)
	for node, sentence := range map[int]string{0: "upgrade votefs on node c", 2: "upgrade votefs on this node"} {
		harness.Eventually(t, func() error {
			if status := c.Run(node, "status").Stdout; !strings.Contains(status, sentence) {
				return fmt.Errorf("no %q in:\n%s", sentence, status)
			}
			return nil
		})
	}
	if c.Status(2).Root().Readable {
		t.Error("the first release reads from a cluster at level 2")
	}
	upgrade(2)
	harness.Eventually(t, func() error {
		if got := levels(t, c, 2); got != "2 a=2 b=2 c=2" {
			return fmt.Errorf("on c the levels are %q", got)
		}
		return nil
	})
	writer.Finish()
	writer.Verify(c.Mount(2))
}
