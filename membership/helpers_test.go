package membership

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"votefs/membership/datadir"
)

// cluster stands in for the root container with a variable.
type cluster struct {
	t      *testing.T
	mu     sync.Mutex
	stored []byte
	fault  error // returned by commit after it has stored the change
}

func (c *cluster) commit(_ context.Context, change func([]byte) ([]byte, error)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	next, err := change(c.stored)
	if err != nil {
		return err
	}
	c.stored = next
	return c.fault
}

func (c *cluster) setFault(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fault = err
}

func newCluster(t *testing.T) (*cluster, *Agent) {
	t.Helper()
	t.Parallel()
	c := &cluster{t: t}
	founder := c.open(Config{Name: "a"})
	check(t, founder.Found(func(_, _ string) error { return nil }))
	check(t, founder.Serve(c.commit))
	return c, founder
}

func loopback() string {
	return fmt.Sprintf("127.%d.%d.%d", 1+rand.IntN(254), rand.IntN(256), 1+rand.IntN(254))
}

// open gives the node a loopback address of its own, so that no other socket
// takes its port while it is down.
func (c *cluster) open(config Config) *Agent {
	c.t.Helper()
	if config.Listen == "" {
		config.Listen = loopback() + ":0"
	}
	dir, err := datadir.Open(c.t.TempDir())
	check(c.t, err)
	c.t.Cleanup(dir.Close)
	n, err := Open(dir, config)
	check(c.t, err)
	c.t.Cleanup(n.Close)
	return n
}

func (c *cluster) join(via *Agent, config Config) *Agent {
	c.t.Helper()
	n := c.open(config)
	check(c.t, n.Join(c.t.Context(), c.token(via)))
	check(c.t, n.Serve(c.commit))
	return n
}

func (c *cluster) restart(old *Agent) *Agent {
	c.t.Helper()
	return c.restartWith(old, Config{})
}

func (c *cluster) restartWith(old *Agent, config Config) *Agent {
	c.t.Helper()
	old.Close()
	n, err := Open(old.dir, config)
	check(c.t, err)
	c.t.Cleanup(n.Close)
	check(c.t, n.Serve(c.commit))
	return n
}

func (c *cluster) token(issuer *Agent) string {
	c.t.Helper()
	text, err := issuer.Token(time.Hour)
	check(c.t, err)
	return text
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, phrase string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		t.Fatalf("got %v, want an error saying %q", err, phrase)
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}
