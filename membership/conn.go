package membership

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"
)

const (
	maxMessageBytes   = 32 << 20
	streamWindowBytes = 8 << 20
	connWindowBytes   = 16 << 20
	bufferBytes       = 256 << 10

	connectTimeout   = time.Second
	handshakeTimeout = 10 * time.Second
	// linkTimeout is the keepalive timeout, which gRPC also sets as the socket's
	// TCP_USER_TIMEOUT. A silently cut link is dropped that soon and redialled,
	// where TCP would back off for minutes and be slow to notice it heal.
	linkTimeout       = 4 * time.Second
	keepaliveInterval = 10 * time.Second // the least that gRPC allows
)

var redial = grpc.ConnectParams{
	Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 400 * time.Millisecond},
	MinConnectTimeout: connectTimeout,
}

func (n *Node) newServer() *grpc.Server {
	server := grpc.NewServer(
		grpc.Creds(watched{n.identity.credentials(n.greet), &n.callers}),
		grpc.InTapHandle(n.authorise),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: keepaliveInterval, Timeout: linkTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: keepaliveInterval / 2, PermitWithoutStream: true}),
		grpc.MaxRecvMsgSize(maxMessageBytes),
		grpc.MaxSendMsgSize(maxMessageBytes),
		grpc.StaticStreamWindowSize(streamWindowBytes),
		grpc.StaticConnWindowSize(connWindowBytes),
		grpc.ReadBufferSize(bufferBytes),
		grpc.WriteBufferSize(bufferBytes),
	)
	server.RegisterService(n.service(), nil)
	return server
}

// greet lets any key connect, since a joiner's is in no catalog. A member that
// connects is probably back, so our own connection to it stops backing off.
func (n *Node) greet(key ed25519.PublicKey) error {
	m, _ := n.catalog.Load().byKey(key)
	if conn := n.failingConn(m.Name); conn != nil {
		conn.ResetConnectBackoff()
	}
	return nil
}

// authorise admits strangers to Join and nothing else. As a tap it runs before
// any request is read, and covers services whose handlers skip interceptors.
func (n *Node) authorise(ctx context.Context, call *tap.Info) (context.Context, error) {
	if _, member := n.Caller(ctx); member || call.FullMethodName == joinMethod {
		return ctx, nil
	}
	// The stranger may have joined while this node was away.
	n.gossip.doubtCatalog()
	return nil, status.Error(codes.PermissionDenied, "the caller is not a member of this cluster")
}

// Caller names the member that made an incoming call.
func (n *Node) Caller(ctx context.Context) (node string, ok bool) {
	m, ok := n.catalog.Load().byKey(callerKey(ctx))
	return m.Name, ok
}

// Conn returns the shared connection to a node, whose other end has proved that
// it holds that very node's key. While the node is unreachable, calls fail fast.
func (n *Node) Conn(node string) (grpc.ClientConnInterface, error) {
	n.connMu.Lock()
	defer n.connMu.Unlock()
	if conn, ok := n.conns[node]; ok {
		return conn, nil
	}
	if n.conns == nil {
		return nil, errors.New("this node is stopping")
	}
	if _, ok := n.catalog.Load().byName(node); !ok {
		return nil, fmt.Errorf("there is no node called %q", node)
	}
	// Both consult the catalog afresh for each new socket.
	dial := func(ctx context.Context, _ string) (net.Conn, error) {
		m, _ := n.catalog.Load().byName(node)
		return new(net.Dialer).DialContext(ctx, "tcp", m.Address)
	}
	accept := func(key ed25519.PublicKey) error {
		if m, _ := n.catalog.Load().byName(node); !key.Equal(m.Key) {
			return fmt.Errorf("%s does not hold the key of node %s", m.Address, node)
		}
		return nil
	}
	conn, err := n.identity.newClient(dial, accept, redial)
	if err != nil {
		return nil, err
	}
	n.conns[node] = conn
	return conn, nil
}

func (id identity) newClient(
	dial func(context.Context, string) (net.Conn, error),
	accept func(ed25519.PublicKey) error,
	connect grpc.ConnectParams,
) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///votefs",
		grpc.WithContextDialer(dial),
		grpc.WithTransportCredentials(id.credentials(accept)),
		grpc.WithConnectParams(connect),
		grpc.WithIdleTimeout(0),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: keepaliveInterval, Timeout: linkTimeout, PermitWithoutStream: true}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessageBytes), grpc.MaxCallSendMsgSize(maxMessageBytes)),
		grpc.WithStaticStreamWindowSize(streamWindowBytes),
		grpc.WithStaticConnWindowSize(connWindowBytes),
		grpc.WithReadBufferSize(bufferBytes),
		grpc.WithWriteBufferSize(bufferBytes),
	)
}

// failingConn returns the connection to a node if the last attempt to open it
// failed, and otherwise nil.
func (n *Node) failingConn(node string) *grpc.ClientConn {
	n.connMu.Lock()
	defer n.connMu.Unlock()
	if conn, ok := n.conns[node]; ok && conn.GetState() == connectivity.TransientFailure {
		return conn
	}
	return nil
}

func (n *Node) closeConns() {
	n.connMu.Lock()
	conns := n.conns
	n.conns = nil
	n.connMu.Unlock()
	for _, conn := range conns {
		_ = conn.Close()
	}
}
