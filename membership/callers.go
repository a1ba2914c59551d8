package membership

import (
	"context"
	"crypto/ed25519"
	"errors"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"
)

const (
	// A connection from outside the catalog gets what a join needs, and no more.
	strangerBytes = 16 << 10
	strangerTime  = joinTimeout

	maxHeaderBytes = 4 << 10
	// workers spare each call a new goroutine, whose stack would have to grow. A
	// call that finds none free gets one all the same.
	workers = 16
)

var errTalkative = errors.New("a stranger has sent more than a join needs")

func (n *Node) newServer() *grpc.Server {
	server := grpc.NewServer(
		grpc.Creds(answering{n.identity.credentials(func(party) error { return nil }), n}),
		grpc.InTapHandle(n.authorise),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval, Timeout: linkTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingInterval / 2, PermitWithoutStream: true}),
		grpc.MaxRecvMsgSize(maxMessageBytes),
		grpc.MaxSendMsgSize(maxMessageBytes),
		grpc.MaxHeaderListSize(maxHeaderBytes),
		grpc.StaticStreamWindowSize(streamWindowBytes),
		grpc.StaticConnWindowSize(connWindowBytes),
		grpc.ReadBufferSize(0), // TLS has one
		grpc.WriteBufferSize(writeBytes),
		grpc.NumStreamWorkers(workers),
	)
	server.RegisterService(n.service(), nil)
	return server
}

// answering is the credentials of incoming connections. Any key may connect,
// since a joiner's is in no catalog.
type answering struct {
	credentials.TransportCredentials
	node *Node
}

func (a answering) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	under := newSocket(raw)
	conn, info, err := a.TransportCredentials.ServerHandshake(under)
	if err != nil {
		return nil, nil, err
	}
	peer := partyOf(info)
	if err := a.node.agree(peer, raw.RemoteAddr().String()); err != nil {
		return nil, nil, err // gRPC closes the socket
	}
	c := &caller{Conn: secured{conn, under}, node: a.node, raw: raw, key: peer.key, allowance: strangerBytes}
	c.expiry = time.AfterFunc(strangerTime, func() {
		if !c.isMember() {
			c.hangUp()
		}
	})
	a.node.callers.Store(c, nil)
	if m, ok := a.node.catalog.Load().byKey(peer.key); ok {
		if l := a.node.link(m.Name); l != nil {
			l.hurry() // it is probably back
		}
	}
	return c, info, nil
}

// caller is an incoming connection.
type caller struct {
	net.Conn
	node      *Node
	raw       net.Conn
	key       ed25519.PublicKey
	expiry    *time.Timer
	allowance int // of bytes, until its key is looked up again
}

func (c *caller) isMember() bool {
	_, ok := c.node.catalog.Load().byKey(c.key)
	return ok
}

func (c *caller) Read(p []byte) (int, error) {
	size, err := c.Conn.Read(p)
	if c.allowance -= size; c.allowance < 0 {
		if !c.isMember() {
			return 0, errTalkative
		}
		c.allowance = strangerBytes
	}
	return size, err
}

// hangUp closes the raw socket, because closing TLS could wait for a peer that is gone.
func (c *caller) hangUp() { _ = c.raw.Close() }

func (c *caller) Close() error {
	c.expiry.Stop()
	c.node.callers.Delete(c)
	return c.Conn.Close()
}

// hangUp ends every connection to and from a node that has left the catalog. A
// call is authorised only as it begins, so its streams would otherwise run on.
func (n *Node) hangUp(m Member) {
	for key := range n.callers.Range {
		if c, ok := key.(*caller); ok && c.key.Equal(m.Key) {
			c.hangUp()
		}
	}
	n.dropLink(m.Name)
	n.clashes.note(m.Name, nil)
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
