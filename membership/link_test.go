package membership

import (
	"context"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"
)

func TestOnlyStreamsAndBulkCallsShareASocket(t *testing.T) {
	c, a := newCluster(t)
	b := c.open(Config{Name: "b"})
	check(t, b.Join(t.Context(), c.token(a)))
	sockets := make(chan string, 1)
	note := func(ctx context.Context, _ []byte) ([]byte, error) {
		from, _ := peer.FromContext(ctx)
		sockets <- from.Addr.String()
		return nil, nil
	}
	stream := grpc.StreamDesc{StreamName: "Stream", ClientStreams: true, Handler: func(_ any, s grpc.ServerStream) error {
		_, err := note(s.Context(), nil)
		return err
	}}
	b.Server().RegisterService(&grpc.ServiceDesc{
		ServiceName: "test", Methods: []grpc.MethodDesc{unary("Call", note), unary("Bulk", note)}, Streams: []grpc.StreamDesc{stream},
	}, nil)
	check(t, b.Serve(c.commit))
	conn, err := a.Conn("b")
	check(t, err)
	call := func(method string) string {
		eventually(t, "b answers", func() bool {
			_, err := invoke(t.Context(), conn, method, nil)
			return err == nil
		})
		return <-sockets
	}
	small, large := call("/test/Call"), call("/test/Bulk")
	_, err = conn.NewStream(t.Context(), &stream, "/test/Stream")
	check(t, err)
	if streamed := <-sockets; small == large || streamed != large {
		t.Errorf("a call came from %s, a bulk call from %s and a stream from %s", small, large, streamed)
	}
}

func TestANodeHasExitedWhileItsPortRefuses(t *testing.T) {
	c, a := newCluster(t)
	b := c.join(a, Config{Name: "b"})
	eventually(t, "b is up", func() bool { return a.Up("b") })
	if a.Exited("b") {
		t.Error("a running node has exited")
	}
	b.Close()
	eventually(t, "b has exited", func() bool { return a.Exited("b") })
	c.restart(b)
	eventually(t, "b is back", func() bool { return !a.Exited("b") })
}
