package membership

import (
	"bytes"
	"context"
	"errors"
	"net"
	"time"

	"github.com/hashicorp/memberlist"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const (
	packetTimeout      = time.Second
	maxPacketsInFlight = 256
)

// placeholder stands in for every node's address, and is never dialled.
// memberlist insists on an IP address, but the transport goes by name.
var placeholder = &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1}

var errNameless = errors.New("gossip needs a node's name")

// gossipTransport carries memberlist's packets and streams over the nodes' gRPC
// connections. So gossip needs no port or secret of its own, only members can
// take part, and a peer counts as alive by the path that its data takes.
type gossipTransport struct {
	agent    *Agent
	ctx      context.Context // ends at Shutdown
	cancel   context.CancelFunc
	packets  chan *memberlist.Packet
	streams  chan net.Conn
	inFlight chan struct{}
}

func newGossipTransport(a *Agent) *gossipTransport {
	ctx, cancel := context.WithCancel(context.Background())
	return &gossipTransport{
		agent: a, ctx: ctx, cancel: cancel,
		packets:  make(chan *memberlist.Packet),
		streams:  make(chan net.Conn),
		inFlight: make(chan struct{}, maxPacketsInFlight),
	}
}

// WriteToAddress behaves like UDP: it never waits, and may lose the packet.
func (t *gossipTransport) WriteToAddress(packet []byte, to memberlist.Address) (time.Time, error) {
	select {
	case t.inFlight <- struct{}{}:
		packet = bytes.Clone(packet)
		go func() {
			ctx, cancel := context.WithTimeout(t.ctx, packetTimeout)
			defer cancel()
			_, _ = t.agent.call(ctx, to.Name, packetMethod, packet)
			<-t.inFlight
		}()
	default:
	}
	return time.Now(), nil
}

func (t *gossipTransport) receivePacket(ctx context.Context, packet []byte) error {
	select {
	case t.packets <- &memberlist.Packet{Buf: packet, From: placeholder, Timestamp: time.Now()}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// DialAddressTimeout bounds the stream's lifetime, not only its opening:
// memberlist uses a stream for one short exchange.
func (t *gossipTransport) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	conn, err := t.agent.Conn(to.Name)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(t.ctx, timeout)
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}, streamMethod)
	if err != nil {
		cancel()
		return nil, err
	}
	return asConn(stream, cancel), nil
}

// asConn returns a socket that carries a stream's bytes. It calls cancel when either has ended.
func asConn(stream grpc.ClientStream, cancel context.CancelFunc) net.Conn {
	ours, theirs := net.Pipe()
	go func() {
		defer cancel()
		splice(stream, ours)
	}()
	return theirs
}

func (t *gossipTransport) receiveStream(stream grpc.ServerStream) error {
	ours, theirs := net.Pipe()
	select {
	case t.streams <- theirs:
		splice(stream, ours)
		return nil
	case <-stream.Context().Done():
		return stream.Context().Err()
	}
}

func (t *gossipTransport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return placeholder.IP, placeholder.Port, nil
}

func (t *gossipTransport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *gossipTransport) StreamCh() <-chan net.Conn           { return t.streams }

func (t *gossipTransport) WriteTo([]byte, string) (time.Time, error) { return time.Time{}, errNameless }
func (t *gossipTransport) DialTimeout(string, time.Duration) (net.Conn, error) {
	return nil, errNameless
}

func (t *gossipTransport) Shutdown() error {
	t.cancel()
	return nil
}

// spliceBytes bounds one message of a spliced stream.
const spliceBytes = 64 << 10

type messageStream interface {
	SendMsg(any) error
	RecvMsg(any) error
}

// splice copies both ways between a stream and a socket, until either ends.
func splice(stream messageStream, socket net.Conn) {
	defer func() { _ = socket.Close() }()
	go func() {
		defer func() { _ = socket.Close() }()
		var chunk wrapperspb.BytesValue
		for stream.RecvMsg(&chunk) == nil {
			if _, err := socket.Write(chunk.GetValue()); err != nil {
				return
			}
		}
	}()
	buffer := make([]byte, spliceBytes)
	for {
		size, err := socket.Read(buffer)
		if err != nil || stream.SendMsg(wrapperspb.Bytes(bytes.Clone(buffer[:size]))) != nil {
			return
		}
	}
}
