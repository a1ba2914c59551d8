package membership

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
)

const (
	maxMessageBytes = 32 << 20
	// Fixed windows also turn off the pings with which gRPC would size them.
	streamWindowBytes = 8 << 20
	connWindowBytes   = 16 << 20

	// connectTimeout is short so that the end of a cut is noticed soon.
	connectTimeout   = time.Second
	handshakeTimeout = 10 * time.Second
	// linkTimeout is the keepalive timeout, and every socket's TCP_USER_TIMEOUT. A
	// silently cut link is dropped that soon and redialled, where TCP would back
	// off for minutes and be slow to notice it heal.
	linkTimeout = 4 * time.Second
	// pingInterval is long because gRPC's pings wake the process, and wait behind
	// data on a slow link. The kernel's do neither.
	pingInterval = 10 * time.Minute
)

var kernelPings = net.KeepAliveConfig{Enable: true, Idle: 2 * time.Second, Interval: time.Second}

var redial = grpc.ConnectParams{
	Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 400 * time.Millisecond},
	MinConnectTimeout: linkTimeout, // a name to resolve, and three round trips
}

// dial resolves a host's name anew each time.
func dial(ctx context.Context, address string) (net.Conn, error) {
	d := net.Dialer{KeepAliveConfig: kernelPings}
	if _, err := netip.ParseAddrPort(address); err == nil {
		d.Timeout = connectTimeout
	}
	conn, err := d.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	err = control(conn, func(fd int) error {
		return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(linkTimeout.Milliseconds()))
	})
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// control calls use with a socket's descriptor.
func control(conn net.Conn, use func(fd int) error) error {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return errors.ErrUnsupported
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	err = raw.Control(func(fd uintptr) { useErr = use(int(fd)) })
	return errors.Join(err, useErr)
}

// connector decides whom this node talks to, and makes its outgoing gRPC connections.
type connector struct {
	identity *identity
	catalog  *localCatalog
	log      *slog.Logger

	mu             sync.Mutex        // guards the rest; nothing is called under it
	incompatible   map[string]string // for members whose last connection was refused for its version, why
	newest         map[string]uint16 // for members, the newest version in the certificate of their last connection
	strangerLogged time.Time
}

// opener makes the socket for a connection.
type opener func(context.Context) (net.Conn, error)

func dialer(address string) opener {
	return func(ctx context.Context) (net.Conn, error) { return dial(ctx, address) }
}

// newClient returns a connection, through the sockets that open makes, to a
// peer that accept approves.
func (c *connector) newClient(open opener, accept func(party) error) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///votefs",
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return open(ctx) }),
		grpc.WithTransportCredentials(clientCredentials{c.identity.credentials(c.speaks, accept), c}),
		grpc.WithConnectParams(redial),
		grpc.WithIdleTimeout(0),
		grpc.WithDisableRetry(),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval, Timeout: linkTimeout, PermitWithoutStream: true}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessageBytes), grpc.MaxCallSendMsgSize(maxMessageBytes)),
		grpc.WithStaticStreamWindowSize(streamWindowBytes),
		grpc.WithStaticConnWindowSize(connWindowBytes),
		grpc.WithReadBufferSize(0), // TLS has one
		grpc.WithWriteBufferSize(writeBytes),
	)
}

// newPeerClient is newClient for a peer that must hold the named member's key.
func (c *connector) newPeerClient(name string, open opener) (*grpc.ClientConn, error) {
	return c.newClient(open, func(peer party) error {
		m, _ := c.catalog.Load().byName(name)
		return m.holdsKey(peer)
	})
}

// callOnce makes one call, on a connection of its own.
func (c *connector) callOnce(ctx context.Context, open opener, method string, request []byte, accept func(party) error) ([]byte, error) {
	conn, err := c.newClient(open, accept)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	return invoke(ctx, conn, method, request)
}

// clientCredentials is the credentials of outgoing connections.
type clientCredentials struct {
	credentials.TransportCredentials
	connector *connector
}

// ClientHandshake compares versions only after TLS has finished, so that the
// other end has seen ours and can say as well what is wrong.
func (c clientCredentials) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	under := newSocket(raw)
	conn, info, err := c.TransportCredentials.ClientHandshake(ctx, authority, under)
	if err != nil {
		return nil, nil, err
	}
	if err := c.connector.agree(partyOf(info), raw.RemoteAddr().String()); err != nil {
		_ = conn.Close()
		return nil, nil, err
	}
	return secured{conn, under}, info, nil
}
