package membership

import (
	"context"

	"google.golang.org/grpc"
)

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
