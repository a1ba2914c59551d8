package nettest

import (
	"fmt"
	"slices"
	"testing"

	"votefs/cmd/e2e/harness"
)

// awaitAddresses waits until the cluster is healthy, and every node lists these addresses.
func awaitAddresses(t *testing.T, c *harness.Cluster, want ...string) {
	t.Helper()
	c.WaitHealthy()
	for i := range c.Size() {
		harness.Eventually(t, func() error {
			nodes := c.Status(i).Nodes
			if !slices.EqualFunc(nodes, want, func(n harness.Node, address string) bool { return n.Up && n.Address == address }) {
				return fmt.Errorf("node %s lists %v, want %v", c.Name(i), nodes, want)
			}
			return nil
		})
	}
}

func TestOneTwoAndAllNodesMove(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	c.Kill(2)
	c.Restart(1, "--listen", onPort(c, 1, 17431))
	wantShared(t, c, 0, 1) // there is no quorum without the node that moved

	c.Restart(2)
	awaitAddresses(t, c, c.Address(0), onPort(c, 1, 17431), c.Address(2))

	c.Kill(0)
	c.Restart(2, "--listen", onPort(c, 2, 17432))
	c.Restart(0, "--listen", onPort(c, 0, 17432))
	awaitAddresses(t, c, onPort(c, 0, 17432), onPort(c, 1, 17431), onPort(c, 2, 17432))

	for i := range 3 {
		c.Kill(i)
	}
	c.Restart(0, "--listen", onPort(c, 0, 17433))
	for i := 1; i < 3; i++ {
		c.Restart(i, "--listen", onPort(c, i, 17433), "--join", c.Token(0))
	}
	awaitAddresses(t, c, onPort(c, 0, 17433), onPort(c, 1, 17433), onPort(c, 2, 17433))
	wantShared(t, c, 2, 1)
}

func TestAWildcardListenerFollowsItsMachineAndIPv6Works(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 2, harness.Options{Namespaces: true})
	c.Add("--listen", ":7420")
	awaitAddresses(t, c, c.Address(0), c.Address(1), onPort(c, 2, 7420))
	mustExec(t, "ip -n %s -4 addr flush dev eth0", c.Namespace(2))
	mustExec(t, "ip -n %s addr add 10.78.0.99/24 dev eth0", c.Namespace(2))
	awaitAddresses(t, c, c.Address(0), c.Address(1), "10.78.0.99:7420")

	for i := range 3 {
		c.Kill(i)
		mustExec(t, "ip -n %s -4 addr flush dev eth0", c.Namespace(i))
		mustExec(t, "ip -n %s addr add fd00::%d/64 dev eth0 nodad", c.Namespace(i), i+1)
	}
	c.Restart(0, "--listen", "[fd00::1]:7420")
	c.Restart(1, "--listen", "[::]:7420", "--advertise", "[fd00::2]:7420", "--join", c.Token(0))
	c.Restart(2, "--join", c.Token(1))
	awaitAddresses(t, c, "[fd00::1]:7420", "[fd00::2]:7420", "[fd00::3]:7420")
	wantShared(t, c, 2, 0)
}
