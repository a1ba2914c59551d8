package membership

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// readyLink waits until from has a working direct route to a peer.
func readyLink(t *testing.T, from *Agent, peer string) *peerLink {
	t.Helper()
	l, err := from.links.open(peer)
	check(t, err)
	eventually(t, "a link to "+peer, l.direct.ready)
	return l
}

func TestARelayDialsOnlyOtherMembers(t *testing.T) {
	c, a := newCluster(t)
	c.join(a, Config{Name: "b"})
	outsider, err := net.Listen("tcp", loopback()+":0")
	check(t, err)
	defer outsider.Close()
	carrier := readyLink(t, a, "b").direct.prompt
	for _, target := range []string{outsider.Addr().String(), a.Self().Address, "", "nobody", "b"} {
		if _, err := openTunnel(t.Context(), carrier, target); status.Code(err) != codes.NotFound {
			t.Errorf("a tunnel to %q: %v, want a refusal", target, err)
		}
	}
}

func TestTheTargetOfARelayedRouteSeesTheCallerAndNotTheRelay(t *testing.T) {
	c, a := newCluster(t)
	relay := c.join(a, Config{Name: "relay"})
	target := c.open(Config{Name: "target"})
	check(t, target.Join(t.Context(), c.token(a)))
	target.Server().RegisterService(&grpc.ServiceDesc{ServiceName: "test", Methods: []grpc.MethodDesc{
		unary("Who", func(ctx context.Context, _ []byte) ([]byte, error) {
			caller, _ := target.Caller(ctx)
			return []byte(caller), nil
		}),
	}}, nil)
	check(t, target.Serve(c.commit))
	readyLink(t, relay, "target")

	relayed, err := a.links.connectThrough(t.Context(), readyLink(t, a, "target"), readyLink(t, a, "relay"))
	check(t, err)
	defer relayed.close()
	if caller, err := invoke(t.Context(), relayed.prompt, "/test/Who", nil); err != nil || string(caller) != "a" {
		t.Errorf("the target was called by %q, %v; want a", caller, err)
	}
}

func TestARelayClosesItsTunnelsToARemovedNode(t *testing.T) {
	c, a := newCluster(t)
	relay := c.join(a, Config{Name: "relay"})
	c.join(a, Config{Name: "target"})
	readyLink(t, relay, "target")
	tunnel, err := openTunnel(t.Context(), readyLink(t, a, "relay").direct.prompt, "target")
	check(t, err)
	defer tunnel.Close()
	// The target itself hangs up on a caller that says nothing, but only after this.
	check(t, tunnel.SetReadDeadline(time.Now().Add(handshakeTimeout*9/10)))
	check(t, a.Remove(t.Context(), "target"))
	if _, err := tunnel.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("reading from the tunnel: %v, want its end", err)
	}
}
