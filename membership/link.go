package membership

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"

	"votefs/store/base/wake"
)

// bulkSuffix ends the name of a method whose messages may be large.
const bulkSuffix = "/Bulk"

// route is two connections to a peer. With one, a lease's renewal would wait
// behind the megabytes in the socket's buffer.
type route struct {
	prompt, bulk *grpc.ClientConn
	// These are set only for a relayed route.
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

// peerLink is this node's way to a peer. Its direct route redials for as long as the peerLink is open, whether or
// not calls are taking a relayed route.
type peerLink struct {
	peer   string
	ctx    context.Context // ends when the link is closed
	cancel context.CancelFunc

	direct                   route
	promptSocket, bulkSocket atomic.Pointer[watchedSocket] // the direct route's latest
	refused                  atomic.Bool                   // how the latest direct attempt to connect ended
	changed                  wake.Notifier                 // wakes awaitDirect

	relayed atomic.Pointer[route] // written only by maintainRelayed
}

// route returns the route that a new call takes.
func (l *peerLink) route() *route {
	if relayed := l.relayed.Load(); relayed != nil {
		return relayed
	}
	return &l.direct
}

func (l *peerLink) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	if strings.HasSuffix(method, bulkSuffix) {
		return l.route().bulk.Invoke(ctx, method, request, reply, options...)
	}
	return l.route().prompt.Invoke(ctx, method, request, reply, options...)
}

func (l *peerLink) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	if method == streamMethod {
		return l.route().prompt.NewStream(ctx, desc, method, options...)
	}
	return l.route().bulk.NewStream(ctx, desc, method, options...)
}

func (l *peerLink) close() {
	l.cancel()
	l.direct.close()
}

func (l *peerLink) directWorks() bool {
	// A connection that is ready has a socket.
	return l.direct.ready() && !l.promptSocket.Load().stalled.Load() && !l.bulkSocket.Load().stalled.Load()
}

// awaitDirect waits until directWorks returns works, and reports false if ctx
// ends first. Only the goroutine that runs maintainRelayed may call it.
func (l *peerLink) awaitDirect(ctx context.Context, works bool) bool {
	for ctx.Err() == nil {
		if l.directWorks() == works {
			return true
		}
		l.changed.Wait(ctx)
	}
	return false
}

// awaitDirectFor is awaitDirect with a time limit.
func (l *peerLink) awaitDirectFor(ctx context.Context, limit time.Duration, works bool) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return l.awaitDirect(ctx, works)
}

func (l *peerLink) abortDirect() {
	for _, socket := range []*watchedSocket{l.promptSocket.Load(), l.bulkSocket.Load()} {
		if socket != nil {
			socket.abort()
		}
	}
}

// redialNow ends the wait before the next attempt to connect directly.
func (l *peerLink) redialNow() {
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
func (a *Agent) Conn(node string) (grpc.ClientConnInterface, error) {
	l, err := a.links.open(node)
	if err != nil {
		return nil, err
	}
	return l, nil
}

// linkPool keeps one peerLink to each member that has been called.
type linkPool struct {
	connector *connector
	catalog   *localCatalog
	log       *slog.Logger
	news      wake.Notifier // of every change in how a peer is reached

	mu    sync.Mutex           // guards links; nothing that waits for the network is called under it
	links map[string]*peerLink // nil once closed
}

func (p *linkPool) open(node string) (l *peerLink, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if l, ok := p.links[node]; ok {
		return l, nil
	}
	if p.links == nil {
		return nil, errors.New("this node is stopping")
	}
	if _, ok := p.catalog.Load().byName(node); !ok {
		return nil, fmt.Errorf("there is no node called %q", node)
	}
	l = &peerLink{peer: node, changed: wake.NewNotifier()}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	l.direct.prompt, err = p.connect(l, &l.promptSocket)
	if err == nil {
		l.direct.bulk, err = p.connect(l, &l.bulkSocket)
	}
	if err != nil {
		l.close()
		return nil, err
	}
	p.links[node] = l
	go p.maintainRelayed(l)
	return l, nil
}

// connect consults the catalog afresh for each new socket, which it puts in latest.
func (p *linkPool) connect(l *peerLink, latest *atomic.Pointer[watchedSocket]) (*grpc.ClientConn, error) {
	conn, err := p.connector.newPeerClient(l.peer, func(ctx context.Context) (net.Conn, error) {
		m, _ := p.catalog.Load().byName(l.peer)
		raw, err := dial(ctx, m.Address)
		l.refused.Store(errors.Is(err, syscall.ECONNREFUSED))
		if err != nil {
			return nil, err
		}
		socket := watch(raw, l.changed.Notify)
		latest.Store(socket)
		return socket, nil
	})
	if err == nil {
		go p.keepOpen(l, conn)
	}
	return conn, err
}

// keepOpen redials as soon as a socket closes. So a takeover waits for no
// handshake, and Up knows of a peer that has exited before gossip does.
func (p *linkPool) keepOpen(l *peerLink, conn *grpc.ClientConn) {
	for state := conn.GetState(); state != connectivity.Shutdown; state = conn.GetState() {
		if state == connectivity.Idle {
			conn.Connect()
		}
		p.news.Notify()
		l.changed.Notify()
		conn.WaitForStateChange(context.Background(), state)
	}
}

func (p *linkPool) get(node string) *peerLink {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.links[node]
}

// unreachable reports whether the last attempt to connect to a node failed,
// and there is no relayed route.
func (p *linkPool) unreachable(node string) bool {
	l := p.get(node)
	return l != nil && l.route().prompt.GetState() == connectivity.TransientFailure
}

// Exited guesses that a node's machine is up and its process is not: the latest
// direct attempt to connect was refused, and there is no connection now. A
// firewall that rejects looks the same until a relayed route is found, so it is no
// proof of death.
func (a *Agent) Exited(name string) bool {
	l := a.links.get(name)
	return l != nil && l.refused.Load() && l.route().prompt.GetState() != connectivity.Ready
}

func (p *linkPool) drop(node string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if l := p.links[node]; l != nil {
		delete(p.links, node)
		go l.close()
	}
}

func (p *linkPool) close() {
	p.mu.Lock()
	links := p.links
	p.links = nil
	p.mu.Unlock()
	for _, l := range links {
		l.close()
	}
}
