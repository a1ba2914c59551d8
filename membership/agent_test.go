package membership

import (
	"context"
	"net"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// dialAs connects to a node with another's key, member or not.
func dialAs(t *testing.T, from, to *Agent) *grpc.ClientConn {
	t.Helper()
	open := func(ctx context.Context) (net.Conn, error) { return dial(ctx, to.listenAddress) }
	conn, err := from.connector.newClient(open, func(party) error { return nil })
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

const whoMethod = "/test.Who/Who"

// serveWho starts n with a service that answers with the caller's name.
func (c *cluster) serveWho(n *Agent) {
	c.t.Helper()
	who := unary("Who", func(ctx context.Context, _ []byte) ([]byte, error) {
		name, _ := n.Caller(ctx)
		return []byte(name), nil
	})
	n.Server().RegisterService(&grpc.ServiceDesc{ServiceName: "test.Who", Methods: []grpc.MethodDesc{who}}, nil)
	check(c.t, n.Serve(c.commit))
}

func TestOnlyMembersMayCall(t *testing.T) {
	c, a := newCluster(t)
	b := c.open(Config{Name: "b"})
	check(t, b.Join(t.Context(), c.token(a)))
	c.serveWho(b)

	eventually(t, "b names its caller", func() bool {
		name, _ := a.call(t.Context(), "b", whoMethod, make([]byte, maxMessageBytes-16))
		return string(name) == "a"
	})
	stranger := dialAs(t, c.open(Config{}), b)
	for _, method := range []string{whoMethod, exchangeMethod, packetMethod, streamMethod} {
		if _, err := invoke(t.Context(), stranger, method, nil); status.Code(err) != codes.PermissionDenied {
			t.Errorf("a stranger's call to %s: %v, want PermissionDenied", method, err)
		}
	}
	_, err := a.Conn("nobody")
	wantError(t, err, "no node called")
}

func TestAnotherKeyAtAMembersAddressIsRefused(t *testing.T) {
	c, a := newCluster(t)
	b := c.join(a, Config{Name: "b"})
	b.Close()
	squatter := c.open(Config{Name: "b", Listen: b.listenAddress})
	check(t, squatter.Found(func(_, _ string) error { return nil }))
	c.serveWho(squatter)
	a = c.restart(a)
	_, err := a.call(t.Context(), "b", whoMethod, nil)
	wantError(t, err, "does not hold the key of node b")
}

func TestAReturningNodeLearnsWhoJoinedMeanwhile(t *testing.T) {
	c, a := newCluster(t)
	b := c.join(a, Config{Name: "b"})
	eventually(t, "b is up", func() bool { return a.Up("b") })
	b.Close()
	eventually(t, "b is down", func() bool { return !a.Up("b") })
	late := c.join(a, Config{Name: "late"})
	b = c.restart(b)
	eventually(t, "all are up", func() bool { return a.Up("b") && b.Up("a") && b.Up("late") && late.Up("b") })
	eventually(t, "b knows the catalog", func() bool { return slices.Contains(b.Names(), "late") })
}

func TestGossipNoticesASilentDeathAndTheReturn(t *testing.T) {
	c, a := newCluster(t)
	b := c.join(a, Config{Name: "b"})
	eventually(t, "b is alive", func() bool { return a.gossip.alive("b") })
	b.links.close() // so that it cannot say goodbye
	b.Close()
	eventually(t, "b is dead", func() bool { return !a.gossip.alive("b") })
	b = c.restart(b)
	eventually(t, "b is back", func() bool { return a.Up("b") && b.Up("a") })
}

func TestARestartCannotChangeWhoANodeIs(t *testing.T) {
	_, a := newCluster(t)
	a.Close()
	for phrase, config := range map[string]Config{
		"--name a":          {Name: "z"},
		"--role copy":       {Role: Client},
		"--segment default": {Segment: "east"},
	} {
		_, err := Open(a.dir, config)
		wantError(t, err, phrase)
	}
	again, err := Open(a.dir, a.config)
	check(t, err)
	defer again.Close()
	if again.listenAddress != a.Self().Address {
		t.Errorf("the same flags now listen on %s, but peers call %s", again.listenAddress, a.Self().Address)
	}
}

// gRPC sets the option as a side effect of keepalive, which a release could change.
func TestSocketsGiveUpOnASilentLink(t *testing.T) {
	c, a := newCluster(t)
	b := c.open(Config{Name: "b"})
	check(t, b.Join(t.Context(), c.token(a)))
	sockets := make(chan net.Conn, 100)
	b.listener = spyListener{b.listener, sockets}
	c.serveWho(b)
	open := func(context.Context) (net.Conn, error) {
		socket, err := net.Dial("tcp", b.listenAddress)
		if err == nil {
			sockets <- socket
		}
		return socket, err
	}
	conn, err := a.connector.newClient(open, func(party) error { return nil })
	check(t, err)
	defer func() { _ = conn.Close() }()
	_, err = invoke(t.Context(), conn, whoMethod, nil)
	check(t, err)

	ends := map[bool]int{} // timeouts in ms, by whether b accepted the socket
	for range len(sockets) {
		socket, _ := (<-sockets).(*net.TCPConn)
		raw, err := socket.SyscallConn()
		check(t, err)
		_ = raw.Control(func(fd uintptr) { // fails on those already closed
			timeout, _ := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)
			accepted := socket.LocalAddr().String() == b.listenAddress
			ends[accepted] = max(ends[accepted], timeout)
		})
	}
	if want := int(linkTimeout.Milliseconds()); ends[true] != want || ends[false] != want {
		t.Errorf("TCP_USER_TIMEOUT is %d ms accepted and %d ms dialled, want %d", ends[true], ends[false], want)
	}
}

type spyListener struct {
	net.Listener
	sockets chan<- net.Conn
}

func (l spyListener) Accept() (net.Conn, error) {
	socket, err := l.Listener.Accept()
	if err == nil {
		l.sockets <- socket
	}
	return socket, err
}
