package boot

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"maps"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// There is one method, whose messages are JSON documents. The version is in the service's name.
const (
	serviceName = "votefs.Boot.v1"
	callMethod  = "/" + serviceName + "/Call"
)

// Register lets peers call the service. caller names the member that made a call.
func (s *Service) Register(server grpc.ServiceRegistrar, caller func(context.Context) (node string, ok bool)) {
	handler := func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		from, ok := caller(ctx)
		if !ok {
			return nil, errors.New("the caller is not a member of this cluster")
		}
		var in wrapperspb.BytesValue
		if err := decode(&in); err != nil {
			return nil, err
		}
		out, err := s.serve(ctx, from, in.GetValue())
		return wrapperspb.Bytes(out), err
	}
	server.RegisterService(&grpc.ServiceDesc{ServiceName: serviceName, Methods: []grpc.MethodDesc{{MethodName: "Call", Handler: handler}}}, nil)
}

// rpcClient calls the boot service of any node, this one included. It never changes, and no lock may be held in a call.
type rpcClient struct {
	self  string
	serve func(ctx context.Context, from string, request []byte) ([]byte, error) // takes the calls to self
	conn  func(node string) (grpc.ClientConnInterface, error)
}

func (c *rpcClient) send(ctx context.Context, node string, request []byte) ([]byte, error) {
	if node == c.self {
		return c.serve(ctx, node, request)
	}
	conn, err := c.conn(node)
	if err != nil {
		return nil, err
	}
	var out wrapperspb.BytesValue
	err = conn.Invoke(ctx, callMethod, wrapperspb.Bytes(request), &out)
	return out.GetValue(), err
}

func call[Reply any](ctx context.Context, c *rpcClient, node string, timeout time.Duration, req query[Reply]) (*Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	in, err := json.Marshal(req)
	if err != nil {
		return nil, err
	}
	out, err := c.send(ctx, node, in)
	if err != nil {
		return nil, err
	}
	reply := new(Reply)
	return reply, json.Unmarshal(out, reply)
}

// ask calls all nodes at once, and yields the replies that come within timeout, as they come.
func ask[Reply any](ctx context.Context, c *rpcClient, nodes []string, timeout time.Duration, req query[Reply]) iter.Seq2[string, *Reply] {
	type outcome struct {
		node  string
		reply *Reply
		err   error
	}
	outcomes := make(chan outcome, len(nodes))
	for _, node := range nodes {
		go func() {
			reply, err := call(ctx, c, node, timeout, req)
			outcomes <- outcome{node, reply, err}
		}()
	}
	return func(yield func(string, *Reply) bool) {
		for range nodes {
			if o := <-outcomes; o.err == nil && !yield(o.node, o.reply) {
				return
			}
		}
	}
}

// gather is ask, and waits for every call to end.
func gather[Reply any](ctx context.Context, c *rpcClient, nodes []string, timeout time.Duration, req query[Reply]) map[string]*Reply {
	return maps.Collect(ask(ctx, c, nodes, timeout, req))
}

// denied reports whether a call failed because the peer, which is alive, takes this node for removed.
func denied(err error) bool { return status.Code(err) == codes.PermissionDenied }
