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

var errStrangerLimit = errors.New("a stranger has sent more than a join needs")

func (a *Agent) newServer() *grpc.Server {
	server := grpc.NewServer(
		grpc.Creds(serverCredentials{a.identity.credentials(a.connector.speaks, func(party) error { return nil }), a}),
		grpc.InTapHandle(a.authorise),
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
	server.RegisterService(a.service(), nil)
	return server
}

// serverCredentials is the credentials of incoming connections. Any key may connect,
// since a joiner's is in no catalog.
type serverCredentials struct {
	credentials.TransportCredentials
	agent *Agent
}

func (s serverCredentials) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	under := newSocket(raw)
	conn, info, err := s.TransportCredentials.ServerHandshake(under)
	if err != nil {
		return nil, nil, err
	}
	peer := partyOf(info)
	if err := s.agent.connector.agree(peer, raw.RemoteAddr().String()); err != nil {
		return nil, nil, err // gRPC closes the socket
	}
	c := &caller{Conn: secured{conn, under}, agent: s.agent, raw: raw, key: peer.key, allowance: strangerBytes}
	c.expiry = time.AfterFunc(strangerTime, func() {
		if !c.isMember() {
			c.hangUp()
		}
	})
	s.agent.callers.Store(c, nil)
	if m, ok := s.agent.catalog.Load().byKey(peer.key); ok {
		if l := s.agent.links.get(m.Name); l != nil {
			l.redialNow() // it is probably back
		}
	}
	return c, info, nil
}

// caller is an incoming connection.
type caller struct {
	net.Conn
	agent     *Agent
	raw       net.Conn
	key       ed25519.PublicKey
	expiry    *time.Timer
	allowance int // of bytes, until its key is looked up again
}

func (c *caller) isMember() bool {
	_, ok := c.agent.catalog.Load().byKey(c.key)
	return ok
}

func (c *caller) Read(p []byte) (int, error) {
	size, err := c.Conn.Read(p)
	c.allowance -= size
	if c.allowance < 0 {
		if !c.isMember() {
			return 0, errStrangerLimit
		}
		c.allowance = strangerBytes
	}
	return size, err
}

// hangUp closes the raw socket, because closing TLS could wait for a peer that is gone.
func (c *caller) hangUp() { _ = c.raw.Close() }

func (c *caller) Close() error {
	c.expiry.Stop()
	c.agent.callers.Delete(c)
	return c.Conn.Close()
}

// hangUp ends every connection to and from a node that has left the catalog. A
// call is authorised only as it begins, so its streams would otherwise run on.
func (a *Agent) hangUp(m Member) {
	for key := range a.callers.Range {
		if c, ok := key.(*caller); ok && c.key.Equal(m.Key) {
			c.hangUp()
		}
	}
	a.links.drop(m.Name)
	a.connector.noteClash(m.Name, nil)
}

// authorise admits strangers to Join and nothing else. As a tap it runs before
// any request is read, and covers services whose handlers skip interceptors.
func (a *Agent) authorise(ctx context.Context, call *tap.Info) (context.Context, error) {
	if _, member := a.Caller(ctx); member || call.FullMethodName == joinMethod {
		return ctx, nil
	}
	// The stranger may have joined while this node was away.
	a.gossip.doubtCatalog()
	return nil, status.Error(codes.PermissionDenied, "the caller is not a member of this cluster")
}

// Caller names the member that made an incoming call.
func (a *Agent) Caller(ctx context.Context) (node string, ok bool) {
	m, ok := a.catalog.Load().byKey(callerKey(ctx))
	return m.Name, ok
}
