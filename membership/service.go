package membership

import (
	"context"
	"encoding/json"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// Every message is a string of bytes: a JSON document for Join and Exchange,
// and memberlist's own encoding for Packet and Stream.
const (
	serviceName    = "votefs.Membership"
	joinMethod     = "/" + serviceName + "/Join"
	exchangeMethod = "/" + serviceName + "/Exchange"
	packetMethod   = "/" + serviceName + "/Packet"
	streamMethod   = "/" + serviceName + "/Stream"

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
		},
		Streams: []grpc.StreamDesc{{
			StreamName:    "Stream",
			ServerStreams: true,
			ClientStreams: true,
			Handler:       func(_ any, stream grpc.ServerStream) error { return n.gossip.transport.receiveStream(stream) },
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
	ours, _ := json.Marshal(n.catalog.Load()) // a catalog always encodes
	var calls sync.WaitGroup
	for _, peer := range peers {
		calls.Go(func() {
			theirs, err := n.call(ctx, peer, exchangeMethod, ours)
			if err != nil {
				return
			}
			if err := n.adoptEncoded(theirs); err != nil {
				n.log.Warn("cannot take a peer's catalog", "node", peer, "error", err)
			}
		})
	}
	calls.Wait()
}

// answers reports whether a peer replies right now, whatever gossip believes.
func (n *Node) answers(ctx context.Context, peer string) bool {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	ours, _ := json.Marshal(n.catalog.Load()) // a catalog always encodes
	_, err := n.call(ctx, peer, exchangeMethod, ours)
	return err == nil
}

func (n *Node) handleExchange(ctx context.Context, theirs []byte) ([]byte, error) {
	if err := n.adoptEncoded(theirs); err != nil {
		peer, _ := n.Caller(ctx)
		n.log.Warn("cannot take a peer's catalog", "node", peer, "error", err)
		return nil, err
	}
	return json.Marshal(n.catalog.Load())
}

func (n *Node) adoptEncoded(text []byte) error {
	c, err := decodeCatalog(text)
	if err != nil {
		return err
	}
	return n.adopt(c)
}
