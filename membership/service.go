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

// Every message is a string of bytes: a JSON document for Join, Exchange, Release and Pledge,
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
	releaseMethod  = "/" + serviceName + "/Release"
	pledgeMethod   = "/" + serviceName + "/Pledge"

	exchangeTimeout = 2 * time.Second
)

func (a *Agent) service() *grpc.ServiceDesc {
	return &grpc.ServiceDesc{
		ServiceName: serviceName,
		Methods: []grpc.MethodDesc{
			unary("Join", a.handleJoin),
			unary("Exchange", a.handleExchange),
			unary("Release", a.handleRelease),
			unary("Pledge", a.handlePledge),
			unary("Packet", func(ctx context.Context, packet []byte) ([]byte, error) {
				return nil, a.gossip.transport.receivePacket(ctx, packet)
			}),
			unary("Ping", func(context.Context, []byte) ([]byte, error) { return nil, nil }),
		},
		Streams: []grpc.StreamDesc{
			twoWay("Stream", func(stream grpc.ServerStream) error { return a.gossip.transport.receiveStream(stream) }),
			twoWay("Tunnel", a.links.relay),
		},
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

func twoWay(name string, handle func(grpc.ServerStream) error) grpc.StreamDesc {
	return grpc.StreamDesc{
		StreamName: name, ServerStreams: true, ClientStreams: true,
		Handler: func(_ any, stream grpc.ServerStream) error { return handle(stream) },
	}
}

func invoke(ctx context.Context, conn grpc.ClientConnInterface, method string, request []byte) ([]byte, error) {
	var reply wrapperspb.BytesValue
	err := conn.Invoke(ctx, method, wrapperspb.Bytes(request), &reply)
	return reply.GetValue(), err
}

func (a *Agent) call(ctx context.Context, node, method string, request []byte) ([]byte, error) {
	conn, err := a.Conn(node)
	if err != nil {
		return nil, err
	}
	reply, err := invoke(ctx, conn, method, request)
	if status.Code(err) == codes.PermissionDenied {
		a.noteRefusal(node)
	}
	return reply, err
}

// exchange leaves this node and each reachable one of peers with the newer of
// their two catalogs. Gossip brings about another try with the rest.
func (a *Agent) exchange(ctx context.Context, peers ...string) {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	ours := a.catalog.Load().encode()
	var calls sync.WaitGroup
	for _, peer := range peers {
		calls.Go(func() {
			if theirs, err := a.call(ctx, peer, exchangeMethod, ours); err == nil {
				_ = a.take(peer, theirs) // logged
			}
		})
	}
	calls.Wait()
}

// answers reports whether a peer replies right now, whatever gossip believes.
func (a *Agent) answers(ctx context.Context, peer string) bool {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	_, err := a.call(ctx, peer, exchangeMethod, a.catalog.Load().encode())
	return err == nil
}

func (a *Agent) handleExchange(ctx context.Context, theirs []byte) ([]byte, error) {
	peer, _ := a.Caller(ctx)
	if err := a.take(peer, theirs); err != nil {
		return nil, err
	}
	return a.catalog.Load().encode(), nil
}

// take adopts a peer's catalog. It logs only the first of a run of failures,
// since gossip tries again and again.
func (a *Agent) take(peer string, theirs []byte) error {
	err := a.catalog.adoptEncoded(theirs)
	if err == nil {
		a.unadopted.Delete(peer)
	} else if _, logged := a.unadopted.LoadOrStore(peer, true); !logged {
		a.log.Warn("cannot take a peer's catalog", "node", peer, "error", err)
	}
	return err
}

const questionsPrefix = "votefs.Question."

// Answer has members' questions of one kind answered by answer. It comes before Serve.
func (a *Agent) Answer(kind string, answer func(ctx context.Context, question []byte) ([]byte, error)) {
	a.answerers[kind] = answer
	a.server.RegisterService(&grpc.ServiceDesc{ServiceName: questionsPrefix + kind, Methods: []grpc.MethodDesc{unary("Ask", answer)}}, nil)
}

// Ask puts a question to a member, which may be this node. One of a release that does not know the kind gives an error.
func (a *Agent) Ask(ctx context.Context, node, kind string, question []byte) ([]byte, error) {
	if node == a.Self().Name {
		return a.answerers[kind](ctx, question)
	}
	return a.call(ctx, node, "/"+questionsPrefix+kind+"/Ask", question)
}
