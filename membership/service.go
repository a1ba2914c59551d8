package membership

import (
	"context"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// Every message is a string of bytes: a JSON document for Join and Exchange,
// memberlist's own encoding for Packet and Stream, and nothing for Ping. Tunnel's
// are described in tunnel.go. A peer may lack Ping and Tunnel, and then does not relay.
const (
	serviceName    = "votefs.Membership"
	joinMethod     = "/" + serviceName + "/Join"
	exchangeMethod = "/" + serviceName + "/Exchange"
	packetMethod   = "/" + serviceName + "/Packet"
	streamMethod   = "/" + serviceName + "/Stream"
	pingMethod     = "/" + serviceName + "/Ping"
	tunnelMethod   = "/" + serviceName + "/Tunnel"

	exchangeTimeout = 2 * time.Second
)

func (n *Node) service() *grpc.ServiceDesc {
	return &grpc.ServiceDesc{
		ServiceName: serviceName,
		Methods: []grpc.MethodDesc{
			unary("Join", n.handleJoin),
			unary("Exchange", n.handleExchange),
			unary("Packet", func(ctx context.Context, packet []byte) ([]byte, error) {
				return nil, n.gossip.transport.receivePacket(ctx, packet)
			}),
			unary("Ping", func(context.Context, []byte) ([]byte, error) { return nil, nil }),
		},
		Streams: []grpc.StreamDesc{{
			StreamName:    "Stream",
			ServerStreams: true,
			ClientStreams: true,
			Handler:       func(_ any, stream grpc.ServerStream) error { return n.gossip.transport.receiveStream(stream) },
		}, {
			StreamName:    "Tunnel",
			ServerStreams: true,
			ClientStreams: true,
			Handler:       func(_ any, stream grpc.ServerStream) error { return n.relay(stream) },
		}},
	}
}

func unary(name string, handle func(context.Context, []byte) ([]byte, error)) grpc.MethodDesc {
	return grpc.MethodDesc{
		MethodName: name,
		Handler: func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			var request wrapperspb.BytesValue
			if err := decode(&request); err != nil {
				return nil, err
			}
			reply, err := handle(ctx, request.GetValue())
			return wrapperspb.Bytes(reply), err
		},
	}
}

func invoke(ctx context.Context, conn grpc.ClientConnInterface, method string, request []byte) ([]byte, error) {
	var reply wrapperspb.BytesValue
	err := conn.Invoke(ctx, method, wrapperspb.Bytes(request), &reply)
	return reply.GetValue(), err
}

func (n *Node) call(ctx context.Context, node, method string, request []byte) ([]byte, error) {
	conn, err := n.Conn(node)
	if err != nil {
		return nil, err
	}
	reply, err := invoke(ctx, conn, method, request)
	if status.Code(err) == codes.PermissionDenied {
		n.noteRefusal(node)
	}
	return reply, err
}

// exchange leaves this node and each reachable one of peers with the newer of
// their two catalogs. Gossip brings about another try with the rest.
func (n *Node) exchange(ctx context.Context, peers ...string) {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	ours := n.catalog.Load().encode()
	var calls sync.WaitGroup
	for _, peer := range peers {
		calls.Go(func() {
			if theirs, err := n.call(ctx, peer, exchangeMethod, ours); err == nil {
				_ = n.take(peer, theirs) // logged
			}
		})
	}
	calls.Wait()
}

// answers reports whether a peer replies right now, whatever gossip believes.
func (n *Node) answers(ctx context.Context, peer string) bool {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	_, err := n.call(ctx, peer, exchangeMethod, n.catalog.Load().encode())
	return err == nil
}

func (n *Node) handleExchange(ctx context.Context, theirs []byte) ([]byte, error) {
	peer, _ := n.Caller(ctx)
	if err := n.take(peer, theirs); err != nil {
		return nil, err
	}
	return n.catalog.Load().encode(), nil
}

// take adopts a peer's catalog. It logs only the first of a run of failures,
// since gossip tries again and again.
func (n *Node) take(peer string, theirs []byte) error {
	err := n.adoptEncoded(theirs)
	if err == nil {
		n.untaken.Delete(peer)
	} else if _, logged := n.untaken.LoadOrStore(peer, true); !logged {
		n.log.Warn("cannot take a peer's catalog", "node", peer, "error", err)
	}
	return err
}

func (n *Node) adoptEncoded(text []byte) error {
	c, err := decodeCatalog(text)
	if err != nil {
		return err
	}
	return n.adopt(c)
}
