// Package wire defines the messages between nodes, how they are carried, and how long leases last.
// A message is never changed once sent: within one node, the receiver gets the sender's own copy.
package wire

import (
	"context"
	"errors"
	"io"
	"sync"

	"votefs/store/base/span"
	"votefs/store/base/wake"
)

// ErrUnexpected answers a message that the receiver has no part in, or that is out of turn.
var ErrUnexpected = errors.New("unexpected message")

// Transport reaches one container's parts on other nodes.
type Transport interface {
	// Call returns a reply of the same type as empty, into which it may have decoded it. Use it through Invoke.
	Call(ctx context.Context, node string, req *Request, empty Reply) (Reply, error)
	// Open starts a stream, which lasts until ctx ends or the handler returns.
	Open(ctx context.Context, node string) (Stream, error)
}

// Network is the Transport of every container.
type Network interface {
	// Call decodes the answer into reply.
	Call(ctx context.Context, node, container string, req *Request, reply Reply) error
	Open(ctx context.Context, node, container string) (Stream, error)
}

// Handler is the far end of a Network.
type Handler interface {
	Call(ctx context.Context, from, container string, req *Request) (Reply, error)
	// Serve runs a stream. Its return makes any Send or Recv that still waits on the stream fail.
	Serve(ctx context.Context, container string, stream Stream) error
}

// Stream delivers frames in order, until it breaks. One goroutine may send while another receives.
type Stream interface {
	Send(*Frame) error
	Recv() (*Frame, error)
}

// Outbox sends frames in the order in which they were put, without making the caller wait. The
// protocols that use it bound what they have outstanding.
type Outbox struct {
	filled wake.Notifier
	mu     sync.Mutex // guards frames; nothing is called under it
	frames []*Frame
}

// NewOutbox returns an empty Outbox.
func NewOutbox() *Outbox { return &Outbox{filled: wake.NewNotifier()} }

// Put queues a frame.
func (o *Outbox) Put(f *Frame) {
	o.mu.Lock()
	o.frames = append(o.frames, f)
	o.mu.Unlock()
	o.filled.Notify()
}

// Drain sends the frames until the stream breaks or ctx ends.
func (o *Outbox) Drain(ctx context.Context, stream Stream) error {
	for o.filled.Wait(ctx) {
		o.mu.Lock()
		frames := o.frames
		o.frames = nil
		o.mu.Unlock()
		for _, f := range frames {
			if err := stream.Send(f); err != nil {
				return err
			}
		}
	}
	return context.Cause(ctx)
}

// Direct opens a stream to a handler in this process.
func Direct(ctx context.Context, serve func(context.Context, Stream) error) Stream {
	ctx, cancel := context.WithCancel(ctx)
	const depth = 64
	there, back := make(chan *Frame, depth), make(chan *Frame, depth)
	go func() {
		defer cancel()
		_ = serve(ctx, pipe{ctx, back, there}) // the caller sees the stream end
	}()
	return pipe{ctx, there, back}
}

type pipe struct {
	ctx context.Context
	out chan<- *Frame
	in  <-chan *Frame
}

func (p pipe) Send(f *Frame) error {
	if p.ctx.Err() == nil {
		select {
		case p.out <- f:
			return nil
		case <-p.ctx.Done():
		}
	}
	return io.ErrClosedPipe
}

func (p pipe) Recv() (*Frame, error) {
	select {
	case f := <-p.in:
		return f, nil
	case <-p.ctx.Done():
		return nil, io.EOF
	}
}

// NewRange returns r as a message.
func NewRange(r span.Range) *Range { return &Range{Lo: r.Lo, Hi: r.Hi} }

// Keys returns the keys of r, which are none if r is nil.
func (r *Range) Keys() span.Range { return span.Range{Lo: r.GetLo(), Hi: r.GetHi()} }

// clearBytes is what a Clear counts as. It becomes a gap that carries both neighbours, whose values
// may be large, and a batch must fit in one message whatever they are.
const clearBytes = 32 << 10

// Bytes estimates the most that t takes in a batch.
func (t *Txn) Bytes() int { return t.Size() + clearBytes*len(t.Clears) }

// pastBytes is what each deleted entry counts as, since the batch may have to carry it into the history.
const pastBytes = 512

// Size estimates the size of t.
func (t *Txn) Size() int {
	n := 128*(1+len(t.Clears)) + pastBytes*int(t.Cleared)
	for _, e := range t.Puts {
		n += e.Weight()
	}
	for _, p := range t.Payloads {
		n += len(p.Data)
	}
	return n
}
