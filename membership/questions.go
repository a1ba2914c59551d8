package membership

import (
	"context"

	"google.golang.org/grpc"
)

const questionsPrefix = "votefs.Question."

// Answer has members' questions of one kind answered by answer. It comes before Serve.
func (n *Node) Answer(kind string, answer func(ctx context.Context, question []byte) ([]byte, error)) {
	n.answerers[kind] = answer
	n.server.RegisterService(&grpc.ServiceDesc{ServiceName: questionsPrefix + kind, Methods: []grpc.MethodDesc{unary("Ask", answer)}}, nil)
}

// Ask puts a question to a member, which may be this node. One of a release that does not know the kind gives an error.
func (n *Node) Ask(ctx context.Context, node, kind string, question []byte) ([]byte, error) {
	if node == n.Self().Name {
		return n.answerers[kind](ctx, question)
	}
	return n.call(ctx, node, "/"+questionsPrefix+kind+"/Ask", question)
}
