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

// route is two connections to a peer. With one, a lease's renewal would wait
// behind the megabytes in the socket's buffer.
type route struct {
	prompt, bulk *grpc.ClientConn
	// These are set only for a detour.
	via          []string // the relays, nearest first
	closeTunnels func()
}

func (r *route) ready() bool {
	return r.prompt.GetState() == connectivity.Ready && r.bulk.GetState() == connectivity.Ready
}

// close also takes a route that is half made.
func (r *route) close() {
	if r.closeTunnels != nil {
		r.closeTunnels() // first, or closing TLS would wait for a relay that hangs
	}
	for _, conn := range []*grpc.ClientConn{r.prompt, r.bulk} {
		if conn != nil {
			_ = conn.Close()
		}
	}
}

// link is this node's way to a peer. Its direct route redials for as long as the
// link is open, whether or not calls are taking a detour.
type link struct {
	peer   string
	ctx    context.Context // ends when the link is closed
	cancel context.CancelFunc

	direct                   route
	promptSocket, bulkSocket atomic.Pointer[watchedSocket] // the direct route's latest
	refused                  atomic.Bool                   // how the latest direct attempt to connect ended
	changed                  chan struct{}                 // wakes awaitDirect

	detour atomic.Pointer[route] // written only by maintainDetour
}

// route returns the route that a new call takes.
func (l *link) route() *route {
	if detour := l.detour.Load(); detour != nil {
		return detour
	}
	return &l.direct
}

func (l *link) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	if strings.HasSuffix(method, bulkSuffix) {
		return l.route().bulk.Invoke(ctx, method, request, reply, options...)
	}
	return l.route().prompt.Invoke(ctx, method, request, reply, options...)
}

func (l *link) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	if method == streamMethod {
		return l.route().prompt.NewStream(ctx, desc, method, options...)
	}
	return l.route().bulk.NewStream(ctx, desc, method, options...)
}

func (l *link) close() {
	l.cancel()
	l.direct.close()
}

func (l *link) notify() {
	select {
	case l.changed <- struct{}{}:
	default:
	}
}

func (l *link) directWorks() bool {
	// A connection that is ready has a socket.
	return l.direct.ready() && !l.promptSocket.Load().stalled.Load() && !l.bulkSocket.Load().stalled.Load()
}

// awaitDirect waits until directWorks returns works, and reports false if ctx
// ends first. Only the goroutine that runs maintainDetour may call it.
func (l *link) awaitDirect(ctx context.Context, works bool) bool {
	for ctx.Err() == nil {
		if l.directWorks() == works {
			return true
		}
		select {
		case <-l.changed:
		case <-ctx.Done():
		}
	}
	return false
}

func (l *link) abortDirect() {
	for _, socket := range []*watchedSocket{l.promptSocket.Load(), l.bulkSocket.Load()} {
		if socket != nil {
			socket.abort()
		}
	}
}

// hurry ends the wait before the next attempt to connect directly.
func (l *link) hurry() {
	for _, conn := range []*grpc.ClientConn{l.direct.prompt, l.direct.bulk} {
		if conn.GetState() == connectivity.TransientFailure {
			conn.ResetConnectBackoff()
		}
	}
}

// Conn returns the shared way to a node, whose other end has proved that it
// holds that very node's key. It leads through other members if the direct link
// is dead. While the node is unreachable either way, calls fail fast. Streams,
// and calls to a method named Bulk, never delay the other calls.
func (n *Node) Conn(node string) (grpc.ClientConnInterface, error) {
	l, err := n.openLink(node)
	if err != nil {
		return nil, err
	}
	return l, nil
}

func (n *Node) openLink(node string) (l *link, err error) {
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
	l = &link{peer: node, changed: make(chan struct{}, 1)}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	l.direct.prompt, err = n.connect(l, &l.promptSocket)
	if err == nil {
		l.direct.bulk, err = n.connect(l, &l.bulkSocket)
	}
	if err != nil {
		l.close()
		return nil, err
	}
	n.links[node] = l
	go n.maintainDetour(l)
	return l, nil
}

// connect consults the catalog afresh for each new socket, which it puts in latest.
func (n *Node) connect(l *link, latest *atomic.Pointer[watchedSocket]) (*grpc.ClientConn, error) {
	conn, err := n.newPeerClient(l.peer, func(ctx context.Context) (net.Conn, error) {
		m, _ := n.catalog.Load().byName(l.peer)
		raw, err := dial(ctx, m.Address)
		l.refused.Store(errors.Is(err, syscall.ECONNREFUSED))
		if err != nil {
			return nil, err
		}
		socket := watch(raw, l.notify)
		latest.Store(socket)
		return socket, nil
	})
	if err == nil {
		go n.keepOpen(l, conn)
	}
	return conn, err
}

// newPeerClient is newClient for a peer that must hold the named member's key.
func (n *Node) newPeerClient(name string, open func(context.Context) (net.Conn, error)) (*grpc.ClientConn, error) {
	return n.newClient(open, func(peer party) error {
		m, _ := n.catalog.Load().byName(name)
		return m.holdsKey(peer)
	})
}

// keepOpen redials as soon as a socket closes. So a takeover waits for no
// handshake, and Up knows of a peer that has exited before gossip does.
func (n *Node) keepOpen(l *link, conn *grpc.ClientConn) {
	for state := conn.GetState(); state != connectivity.Shutdown; state = conn.GetState() {
		if state == connectivity.Idle {
			conn.Connect()
		}
		n.ring()
		l.notify()
		conn.WaitForStateChange(context.Background(), state)
	}
}

func (n *Node) link(node string) *link {
	n.linkMu.Lock()
	defer n.linkMu.Unlock()
	return n.links[node]
}

// unreachable reports whether the last attempt to connect to a node failed,
// and there is no detour.
func (n *Node) unreachable(node string) bool {
	l := n.link(node)
	return l != nil && l.route().prompt.GetState() == connectivity.TransientFailure
}

// Exited guesses that a node's machine is up and its process is not: the latest
// direct attempt to connect was refused, and there is no connection now. A
// firewall that rejects looks the same until a detour is found, so it is no
// proof of death.
func (n *Node) Exited(name string) bool {
	l := n.link(name)
	return l != nil && l.refused.Load() && l.route().prompt.GetState() != connectivity.Ready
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
