package volumetest

import (
	"path/filepath"
	"strings"
	"testing"

	"votefs/cmd/e2e/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// A cluster's nodes each serve the plugin.
type cluster struct {
	*harness.Cluster
	t   *testing.T
	dir string
}

func start(t *testing.T) cluster {
	t.Parallel()
	c := cluster{harness.Start(t, 1, harness.Options{}), t, harness.TempDir(t)}
	c.Stop(0)
	c.Restart(0, c.pluginFlag(0))
	c.Add(c.pluginFlag(1))
	c.Add(c.pluginFlag(2))
	c.WaitHealthy()
	return c
}

func (c cluster) socket(node int) string     { return filepath.Join(c.dir, c.Name(node), "votefs.sock") }
func (c cluster) pluginFlag(node int) string { return "--docker-plugin=" + c.socket(node) }

func (c cluster) succeeds(r harness.Result) string {
	c.t.Helper()
	if r.Code != 0 {
		c.t.Fatalf("%+v", r)
	}
	return strings.TrimSpace(r.Stdout)
}

func (c cluster) refuses(r harness.Result, complaint string) {
	c.t.Helper()
	if r.Code == 0 || !strings.Contains(r.Stderr, complaint) {
		c.t.Errorf("got %+v, want %q", r, complaint)
	}
}

func (c cluster) want(what, got, want string) {
	c.t.Helper()
	if got != want {
		c.t.Errorf("%s: got %q, want %q", what, got, want)
	}
}
