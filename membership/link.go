package membership

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
)

// bulkSuffix ends the name of a method whose messages may be large.
const bulkSuffix = "/Bulk"

// link is this node's two connections to a peer. With one, a lease's renewal
// would wait behind the megabytes in the socket's buffer.
type link struct {
	prompt, bulk *grpc.ClientConn
	refused      atomic.Bool // how the latest direct attempt to connect ended
}

func (l *link) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	if strings.HasSuffix(method, bulkSuffix) {
		return l.bulk.Invoke(ctx, method, request, reply, options...)
	}
	return l.prompt.Invoke(ctx, method, request, reply, options...)
}

func (l *link) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	if method == streamMethod {
		return l.prompt.NewStream(ctx, desc, method, options...)
	}
	return l.bulk.NewStream(ctx, desc, method, options...)
}

func (l *link) close() {
	_ = l.prompt.Close()
	_ = l.bulk.Close()
}

// Conn returns the shared way to a node, whose other end has proved that it
// holds that very node's key. While the node is unreachable, calls fail fast.
// Streams, and calls to a method named Bulk, never delay the other calls.
func (n *Node) Conn(node string) (grpc.ClientConnInterface, error) {
	n.linkMu.Lock()
	defer n.linkMu.Unlock()
	if l, ok := n.links[node]; ok {
		return l, nil
	}
	if n.links == nil {
		return nil, errors.New("this node is stopping")
	}
	if _, ok := n.catalog.Load().byName(node); !ok {
		return nil, fmt.Errorf("there is no node called %q", node)
	}
	l := new(link)
	prompt, err := n.connect(node, l)
	if err != nil {
		return nil, err
	}
	bulk, err := n.connect(node, l)
	if err != nil {
		return nil, errors.Join(err, prompt.Close())
	}
	l.prompt, l.bulk = prompt, bulk
	n.links[node] = l
	return l, nil
}

// connect consults the catalog afresh for each new socket.
func (n *Node) connect(node string, l *link) (*grpc.ClientConn, error) {
	open := func(ctx context.Context) (net.Conn, error) {
		m, _ := n.catalog.Load().byName(node)
		conn, err := dial(ctx, m.Address)
		l.refused.Store(errors.Is(err, syscall.ECONNREFUSED))
		return conn, err
	}
	conn, err := n.newClient(open, func(peer party) error {
		m, _ := n.catalog.Load().byName(node)
		return m.holdsKey(peer)
	})
	if err == nil {
		go n.keepOpen(conn)
	}
	return conn, err
}

// keepOpen redials as soon as a socket closes. So a takeover waits for no
// handshake, and Up knows of a peer that has exited before gossip does.
func (n *Node) keepOpen(conn *grpc.ClientConn) {
	for state := conn.GetState(); state != connectivity.Shutdown; state = conn.GetState() {
		if state == connectivity.Idle {
			conn.Connect()
		}
		n.ring()
		conn.WaitForStateChange(context.Background(), state)
	}
}

func (n *Node) link(node string) *link {
	n.linkMu.Lock()
	defer n.linkMu.Unlock()
	return n.links[node]
}

// unreachable reports whether the last attempt to connect to a node failed.
func (n *Node) unreachable(node string) bool {
	l := n.link(node)
	return l != nil && l.prompt.GetState() == connectivity.TransientFailure
}

// Exited guesses that a node's machine is up and its process is not: the latest
// direct attempt to connect was refused, and there is no connection now. A
// firewall that rejects looks the same, so it is no proof of death.
func (n *Node) Exited(name string) bool {
	l := n.link(name)
	return l != nil && l.refused.Load() && l.prompt.GetState() != connectivity.Ready
}

// hurry ends the wait before the next attempt to connect to a node.
func (n *Node) hurry(node string) {
	if l := n.link(node); l != nil {
		for _, conn := range []*grpc.ClientConn{l.prompt, l.bulk} {
			if conn.GetState() == connectivity.TransientFailure {
				conn.ResetConnectBackoff()
			}
		}
	}
}

func (n *Node) dropLink(node string) {
	n.linkMu.Lock()
	defer n.linkMu.Unlock()
	if l := n.links[node]; l != nil {
		delete(n.links, node)
		go l.close()
	}
}

func (n *Node) closeLinks() {
	n.linkMu.Lock()
	links := n.links
	n.links = nil
	n.linkMu.Unlock()
	for _, l := range links {
		l.close()
	}
}
