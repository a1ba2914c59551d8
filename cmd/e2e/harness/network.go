package harness

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"
)

// port is below the ephemeral range, so no outgoing connection takes it while
// its node is down.
const port = 17420

// network gives each node an address of its own: on loopback, or in a
// namespace joined to a private bridge that has no route out.
type network struct {
	t      testing.TB
	subnet string
	prefix string // of the namespaces' names; empty on loopback
	cut    map[int]bool
}

func newNetwork(t testing.TB, namespaces bool) *network {
	t.Helper()
	n := &network{t: t, cut: map[int]bool{}}
	if !namespaces {
		n.subnet = fmt.Sprintf("127.%d.%d", 1+rand.IntN(254), rand.IntN(256))
		return n
	}
	RequirePrograms(t, "ip", "nsenter")
	n.subnet = "10.78.0"
	n.prefix = fmt.Sprintf("votefs-test-%d-%08x", os.Getpid(), rand.Uint32())
	n.addNamespace(n.bridge())
	n.ip("-n %s link add br0 type bridge", n.bridge())
	n.ip("-n %s link set br0 up", n.bridge())
	return n
}

func (n *network) bridge() string       { return n.prefix + "-switch" }
func (n *network) host(i int) string    { return fmt.Sprintf("%s-%d", n.prefix, i) }
func (n *network) address(i int) string { return fmt.Sprintf("%s.%d:%d", n.subnet, i+1, port) }

func (n *network) addHost(i int) {
	n.t.Helper()
	if n.prefix == "" {
		return
	}
	n.addNamespace(n.host(i))
	n.ip("-n %s link add p%d type veth peer name eth0 netns %s", n.bridge(), i, n.host(i))
	n.ip("-n %s link set p%d master br0 up", n.bridge(), i)
	n.ip("-n %s addr add %s.%d/24 dev eth0", n.host(i), n.subnet, i+1)
	n.ip("-n %s link set eth0 up", n.host(i))
	n.ip("-n %s link set lo up", n.host(i))
}

func (n *network) addNamespace(name string) {
	n.t.Helper()
	n.ip("netns add %s", name)
	n.t.Cleanup(func() { n.ip("netns del %s", name) })
}

// enter is the command prefix that runs a program on host i. Unlike `ip netns
// exec`, nsenter keeps the mount namespace, so the test sees the node's mount.
func (n *network) enter(i int) []string {
	if n.prefix == "" {
		return nil
	}
	return []string{"nsenter", "--net=/run/netns/" + n.host(i)}
}

func (n *network) connect(i int, connected bool) {
	n.t.Helper()
	if n.prefix == "" {
		n.t.Fatal("Cut and Heal need Options.Namespaces")
	}
	master := "nomaster"
	if connected {
		master = "master br0"
	}
	n.ip("-n %s link set p%d %s", n.bridge(), i, master)
	n.cut[i] = !connected
}

// filter adds host from to one of host to's sets, "dropped" or "rejected", or
// deletes it. Packets are filtered on arrival, since a sender would be told of
// its own filter.
func (n *network) filter(from, to int, verb, set string) {
	n.t.Helper()
	if n.prefix == "" {
		n.t.Fatal("cutting a link needs Options.Namespaces")
	}
	RequirePrograms(n.t, "nft")
	n.ip(`netns exec %s nft add table ip links ;
		add set ip links dropped { type ipv4_addr ; } ; add set ip links rejected { type ipv4_addr ; } ;
		add chain ip links in { type filter hook input priority 0 ; } ; flush chain ip links in ;
		add rule ip links in ip saddr @dropped drop ; add rule ip links in ip saddr @rejected tcp dport %d reject with tcp reset ;
		%s element ip links %s { %s.%d }`, n.host(to), port, verb, set, n.subnet, from+1)
}

func (n *network) ip(format string, args ...any) {
	n.t.Helper()
	line := fmt.Sprintf(format, args...)
	if out, err := exec.Command("ip", strings.Fields(line)...).CombinedOutput(); err != nil {
		n.t.Fatalf("ip %s: %v\n%s", line, err, out)
	}
}
