package nettest

import (
	"context"
	"fmt"
	"syscall"
	"testing"
	"time"

	"votefs/membership"
	"votefs/membership/datadir"
	"votefs/replica/rpc"
	"votefs/replica/wire"
)

// sink acknowledges every frame, and grants every call.
type sink struct{}

func (sink) Call(context.Context, string, string, *wire.Request) (wire.Reply, error) {
	return &wire.HeartbeatReply{Granted: true}, nil
}

func (sink) Serve(_ context.Context, _ string, stream wire.Stream) error {
	for {
		if _, err := stream.Recv(); err != nil {
			return err
		}
		if err := stream.Send(&wire.Frame{Ack: &wire.Ack{Last: 1}}); err != nil {
			return err
		}
	}
}

// openNode returns a node in this process, with a sink for its replica.
func openNode(t testing.TB, name string) *membership.Agent {
	t.Helper()
	dir, err := datadir.Open(t.TempDir())
	check(t, err)
	t.Cleanup(dir.Close)
	n, err := membership.Open(dir, membership.Config{Name: name, Listen: "127.0.0.1:0"})
	check(t, err)
	t.Cleanup(n.Close)
	rpc.Register(n.Server(), sink{}, n.Caller)
	return n
}

// pair returns the network from node a to node b.
func pair(t testing.TB) wire.Network {
	t.Helper()
	commit := func(_ context.Context, change func([]byte) ([]byte, error)) error {
		_, err := change(nil)
		return err
	}
	a, b := openNode(t, "a"), openNode(t, "b")
	check(t, a.Found(func(_, _ string) error { return nil }))
	check(t, a.Serve(commit))
	token, err := a.Token(time.Minute)
	check(t, err)
	check(t, b.Join(t.Context(), token))
	check(t, b.Serve(commit))
	return rpc.NewTransport(a.Conn)
}

// measure also reports the processor time of both ends, which other load hardly changes.
func measure(b *testing.B, op func() error) {
	used := func() int64 {
		var usage syscall.Rusage
		check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	b.ReportAllocs()
	start := used()
	for b.Loop() {
		check(b, op())
	}
	b.ReportMetric(float64(used()-start)/float64(b.N), "cpu-ns/op")
}

func BenchmarkCall(b *testing.B) {
	network := pair(b)
	measure(b, func() error {
		err := network.Call(b.Context(), "b", "root", &wire.Request{Heartbeat: &wire.Heartbeat{Epoch: 1}}, &wire.HeartbeatReply{})
		return err
	})
}

func BenchmarkStream(b *testing.B) {
	for _, shape := range []struct{ count, size int }{{1, 100}, {1, 64 << 10}, {100, 4 << 10}, {4, 1 << 20}} {
		b.Run(fmt.Sprintf("%dx%d", shape.count, shape.size), func(b *testing.B) {
			stream, err := pair(b).Open(b.Context(), "b", "root")
			check(b, err)
			frame := &wire.Frame{Append: &wire.Append{}}
			for range shape.count {
				frame.Append.Payloads = append(frame.Append.Payloads, make([]byte, shape.size))
			}
			b.SetBytes(int64(shape.count * shape.size))
			measure(b, func() error {
				check(b, stream.Send(frame))
				_, err := stream.Recv()
				return err
			})
		})
	}
}
