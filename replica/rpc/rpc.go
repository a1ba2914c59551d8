// Package rpc carries the wire protocol over gRPC.
package rpc

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"votefs/replica/wire"
)

const (
	// service names the protocol and its version, so that incompatible nodes cannot misread each other.
	service = "votefs.replica.v1"
	// The two methods do the same. A connection can tell by the name which calls may be large, and
	// keep them out of the way of leases.
	callMethod = "/" + service + "/Call"
	bulkMethod = "/" + service + "/Bulk"
)

var ourCodec = grpc.CallContentSubtype(codec{}.Name())

var streamDesc = grpc.StreamDesc{StreamName: "Stream", ServerStreams: true, ClientStreams: true}

type transport func(node string) (grpc.ClientConnInterface, error)

// NewTransport returns a network over the connections that conn hands out.
func NewTransport(conn func(node string) (grpc.ClientConnInterface, error)) wire.Network {
	return transport(conn)
}

func (t transport) Call(ctx context.Context, node, container string, req *wire.Request, reply wire.Reply) error {
	conn, err := t(node)
	if err != nil {
		return err
	}
	method := callMethod
	if req.Read != nil || req.Fetch != nil || req.Supply != nil || req.Scrub != nil {
		method = bulkMethod
	}
	return conn.Invoke(ctx, method, &wire.Envelope{Container: container, Request: req}, reply, ourCodec)
}

func (t transport) Open(ctx context.Context, node, container string) (wire.Stream, error) {
	conn, err := t(node)
	if err != nil {
		return nil, err
	}
	s, err := conn.NewStream(ctx, &streamDesc, "/"+service+"/Stream", ourCodec)
	if err != nil {
		return nil, err
	}
	return stream{s}, s.SendMsg(&wire.Frame{Container: container})
}

type stream struct {
	messages interface {
		SendMsg(any) error
		RecvMsg(any) error
	}
}

func (s stream) Send(f *wire.Frame) error { return s.messages.SendMsg(f) }

func (s stream) Recv() (*wire.Frame, error) {
	f := &wire.Frame{}
	if err := s.messages.RecvMsg(f); err != nil {
		return nil, err
	}
	return f, nil
}

// Register serves h to the callers that caller can name, and to nobody else.
func Register(s grpc.ServiceRegistrar, h wire.Handler, caller func(context.Context) (string, bool)) {
	stranger := status.Error(codes.PermissionDenied, "not a member of this cluster")
	call := func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		from, ok := caller(ctx)
		if !ok {
			return nil, stranger
		}
		e := &wire.Envelope{}
		if err := decode(e); err != nil {
			return nil, err
		} else if e.Request == nil {
			return nil, wire.ErrUnexpected
		}
		return h.Call(ctx, from, e.Container, e.Request)
	}
	serve := streamDesc
	serve.Handler = func(_ any, s grpc.ServerStream) error {
		if _, ok := caller(s.Context()); !ok {
			return stranger
		}
		first, err := stream{s}.Recv()
		if err != nil {
			return err
		}
		return h.Serve(s.Context(), first.Container, stream{s})
	}
	s.RegisterService(&grpc.ServiceDesc{
		ServiceName: service,
		HandlerType: (*wire.Handler)(nil),
		Methods:     []grpc.MethodDesc{{MethodName: "Call", Handler: call}, {MethodName: "Bulk", Handler: call}},
		Streams:     []grpc.StreamDesc{serve},
	}, h)
}
