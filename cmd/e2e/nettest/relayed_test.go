package nettest

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

// promisedTime is how soon a mount that can reach a quorum is served, by docs/reference/guarantees.md.
const promisedTime = 10 * time.Second

// wantServed requires that each node syncs a file within the promised time, and
// reads those of the others.
func wantServed(t *testing.T, c *harness.Cluster, nodes ...int) {
	t.Helper()
	began, round := time.Now(), rounds.Add(1)
	name := func(i int) string { return fmt.Sprint("file", round, c.Name(i)) }
	synced := make(chan error, len(nodes))
	for _, i := range nodes {
		go func() { synced <- harness.TrySynced(filepath.Join(c.Mount(i), name(i)), name(i)) }()
	}
	late := time.After(promisedTime)
	for range nodes {
		select {
		case err := <-synced:
			check(t, err)
		case <-late:
			t.Fatalf("a mount was not served within %v", promisedTime)
		}
	}
	t.Logf("every mount was served after %v", time.Since(began).Round(time.Millisecond))
	for _, reader := range nodes {
		for _, writer := range nodes {
			harness.WantContent(t, filepath.Join(c.Mount(reader), name(writer)), name(writer))
		}
	}
}

// awaitRoute waits until node from reaches node to through exactly these relays.
func awaitRoute(t *testing.T, c *harness.Cluster, from, to int, relays ...int) {
	t.Helper()
	var want []string
	for _, i := range relays {
		want = append(want, c.Name(i))
	}
	harness.Eventually(t, func() error {
		if got := c.Status(from).Nodes[to]; !got.Up || !slices.Equal(got.Via, want) {
			return fmt.Errorf("%s sees %+v, want it up by way of %v", c.Name(from), got, want)
		}
		return nil
	})
}

func wantNobodyDeclaredDown(t *testing.T, c *harness.Cluster) {
	t.Helper()
	for i := range c.Size() {
		if strings.Contains(c.Log(i), "node is down") {
			t.Errorf("%s took a node for down", c.Name(i))
		}
	}
}

func TestADeadLinkIsBypassedUntilItHeals(t *testing.T) {
	t.Parallel()
	for name, cut := range map[string]func(c *harness.Cluster, coordinator, other int){
		"both ways":            (*harness.Cluster).CutLink,
		"from the coordinator": (*harness.Cluster).Drop,
		"to the coordinator":   func(c *harness.Cluster, coordinator, other int) { c.Drop(other, coordinator) },
		"rejected": func(c *harness.Cluster, coordinator, other int) {
			c.Reject(coordinator, other)
			c.Reject(other, coordinator)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := harness.Start(t, 3, harness.Options{Namespaces: true})
			coordinator := c.Coordinator()
			other, relay := (coordinator+1)%3, (coordinator+2)%3
			writer := harness.StartWriter(t, c.Mount(other))

			cut(c, coordinator, other)
			wantServed(t, c, 0, 1, 2)
			awaitRoute(t, c, other, coordinator, relay)
			awaitRoute(t, c, coordinator, other, relay)
			want := fmt.Sprintf("%s reaches %s only through %s", c.Name(other), c.Name(coordinator), c.Name(relay))
			awaitText(t, want, func() string { return c.Run(other, "status").Stdout })
			large := harness.RandomText(20 << 20) // more than any window on the way
			harness.WriteSynced(t, c.Mount(other)+"/large", large)
			harness.WantContent(t, c.Mount(coordinator)+"/large", large)
			c.WaitHealthy()

			c.HealLink(coordinator, other)
			awaitRoute(t, c, other, coordinator)
			awaitRoute(t, c, coordinator, other)
			wantNobodyDeclaredDown(t, c)
			c.Kill(relay)
			writer.Finish()
			writer.Verify(c.Mount(coordinator))
		})
	}
}

func TestAChainOfLinksServesBothEnds(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 4, harness.Options{Namespaces: true})
	// Only a has a vote, so no other coordinator can shorten the way from d.
	if r := c.Run(0, "container", "set", "/", "--votes", "a=1,b=0,c=0", "-r", "1", "-w", "1"); r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	c.CutLink(0, 2)
	c.CutLink(0, 3)
	c.CutLink(1, 3)
	wantServed(t, c, 0, 1, 2, 3)
	awaitRoute(t, c, 3, 0, 2, 1)
	awaitRoute(t, c, 0, 3, 1, 2)

	c.Restart(3) // it has never had a direct link to lose
	wantServed(t, c, 0, 1, 2, 3)
}

func TestAnotherRelayTakesOver(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(c *harness.Cluster, relay, target int){
		"killed":           func(c *harness.Cluster, relay, _ int) { c.Kill(relay) },
		"paused":           func(c *harness.Cluster, relay, _ int) { c.Signal(relay, syscall.SIGSTOP) },
		"loses its target": (*harness.Cluster).CutLink,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := harness.Start(t, 4, harness.Options{Namespaces: true})
			const client = 3
			coordinator := c.Coordinator()
			first, second := (coordinator+1)%3, (coordinator+2)%3
			c.CutLink(client, second)
			c.CutLink(client, coordinator)
			awaitRoute(t, c, client, coordinator, first)
			c.HealLink(client, second)
			awaitRoute(t, c, client, second)

			fail(c, first, coordinator)
			wantServed(t, c, client, coordinator, second)
			awaitRoute(t, c, client, coordinator, second)
		})
	}
}
