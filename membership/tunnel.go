package membership

import (
	"context"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// A tunnel is a socket to a member, opened on the caller's behalf by another
// member, the relay. The caller's first message names the target, and the
// relay's first says that it has connected. The rest are the socket's bytes.
//
// The caller runs TLS through it as through any socket. So the relay can read
// and forge nothing, and the target need not know what a tunnel is.

// openTunnel asks the relay at the other end of carrier for a socket to target.
// The socket lasts until it is closed or ctx ends.
func openTunnel(ctx context.Context, carrier *grpc.ClientConn, target string) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	stream, err := carrier.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}, tunnelMethod)
	if err == nil {
		err = stream.SendMsg(wrapperspb.Bytes([]byte(target)))
	}
	if err == nil {
		err = stream.RecvMsg(new(wrapperspb.BytesValue))
	}
	if err != nil {
		cancel()
		return nil, err
	}
	return asConn(stream, cancel), nil
}

// relay serves one tunnel. It dials only addresses from its own catalog, and
// only directly: longer paths are the caller's to build, which rules out loops.
func (p *linkPool) relay(stream grpc.ServerStream) error {
	var request wrapperspb.BytesValue
	if err := stream.RecvMsg(&request); err != nil {
		return err
	}
	target, ok := p.catalog.Load().byName(string(request.GetValue()))
	if !ok || target.Name == p.catalog.self().Name {
		return status.Error(codes.NotFound, "the target is not another member of this cluster")
	}
	l, err := p.open(target.Name)
	if err != nil {
		return status.Error(codes.Unavailable, err.Error())
	}
	// Every member keeps asking for a node that is off, so that answer must be cheap.
	if l.direct.prompt.GetState() == connectivity.TransientFailure {
		return status.Error(codes.Unavailable, "the relay does not reach the target either")
	}
	socket, err := dial(stream.Context(), target.Address)
	if err != nil {
		return status.Error(codes.Unavailable, err.Error())
	}
	hangUp := func() { _ = socket.Close() }
	defer hangUp()
	defer context.AfterFunc(stream.Context(), hangUp)()
	defer context.AfterFunc(l.ctx, hangUp)() // the target has moved, or been removed
	if err := stream.SendMsg(new(wrapperspb.BytesValue)); err != nil {
		return err
	}
	splice(stream, socket)
	return nil
}
