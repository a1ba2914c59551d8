package sim

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"votefs/replica/wire"
)

// maxMessageBytes is the most that a real node accepts in one message.
const maxMessageBytes = 32 << 20

// connectionTimeout is how long a connection outlasts the cutting of its link.
const connectionTimeout = 4 * time.Second

var (
	errUnreachable = errors.New("unreachable")
	errTooLarge    = errors.New("the message is too large")
)

// network carries encoded messages between processes. Links are cut one way at a time. A lost call
// is silence, and a loss on a stream breaks it, as with TCP.
type network struct {
	dice  *dice
	marks *marks
	fail  func(format string, args ...any)

	mu        sync.Mutex // guards the rest
	processes map[string]*process
	cuts      map[[2]string]bool
	loss      float64
	maxDelay  time.Duration
	distant   string          // a node whose links are all slow
	dark      map[string]bool // machines without power, which do not even refuse a connection
	routes    map[pair]*route // nil unless connections are modelled
	traffic   traffic
	relayTime time.Duration // the longest that it takes to replace a dead connection by a tunnel
}

// traffic is what has crossed the network.
type traffic struct {
	bytes    map[string]int // by sender, in frames and replies
	acquires int
}

func (n *network) count(from string, m proto.Message) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.traffic.bytes == nil {
		return
	}
	n.traffic.bytes[from] += proto.Size(m)
	if frame, _ := m.(*wire.Frame); frame.GetAcquire() != nil {
		n.traffic.acquires++
	}
}

// measure returns the traffic during work.
func (n *network) measure(work func()) (during traffic) {
	n.set(func() { n.traffic = traffic{bytes: map[string]int{}} })
	work()
	n.set(func() { during, n.traffic = n.traffic, traffic{} })
	return during
}

// process is one run of a node, as the network sees it.
type process struct {
	net     *network
	name    string
	alive   context.Context
	handler wire.Handler
	boot    grpc.MethodHandler // nil unless it runs a boot service
}

func (n *network) set(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
	n.reroute()
}

// fate decides what becomes of one message.
func (n *network) fate(from, to string) (delay time.Duration, cut, lost bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delay = n.dice.within(n.maxDelay)
	if n.loss > 0 && n.dice.chance(0.01) {
		delay = n.dice.within(2 * time.Second)
	}
	if from == n.distant || to == n.distant {
		delay += 30 * time.Millisecond
	}
	return delay, !n.open(from, to), n.dice.chance(n.loss)
}

func (n *network) find(name string) *process {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p := n.processes[name]; p != nil && p.alive.Err() == nil {
		return p
	}
	return nil
}

// fits reports whether a real node would accept m, and fails the run if not.
func (n *network) fits(m proto.Message) bool {
	size := proto.Size(m)
	if size > maxMessageBytes {
		n.fail("a %s of %d bytes is over the limit of %d", m.ProtoReflect().Descriptor().Name(), size, maxMessageBytes)
	}
	return size <= maxMessageBytes
}

func recode[M proto.Message](m, into M) M {
	data, err := proto.Marshal(m)
	if err == nil {
		err = proto.Unmarshal(data, into)
	}
	if err != nil {
		panic(err)
	}
	return into
}

// carry waits out one message's journey, and reports whether it arrives.
func (p *process) carry(to string) bool {
	delay, cut, lost := p.net.fate(p.name, to)
	sent := p.alive.Err() == nil
	time.Sleep(delay)
	return sent && !cut && !lost
}

// exchange has another process answer a request, even if the caller has given up meanwhile.
func exchange[R proto.Message](ctx context.Context, p *process, to string, req proto.Message, handle func(*process) (R, error)) (R, error) {
	type answer struct {
		reply R
		err   error
	}
	var none R
	if !p.net.fits(req) {
		return none, errTooLarge
	}
	answers := make(chan answer, 1)
	lose := func() {
		if p.net.routes != nil {
			time.AfterFunc(connectionTimeout, func() { answers <- answer{err: errUnreachable} })
		}
	}
	go func() {
		if !p.carry(to) {
			lose()
			return
		}
		target := p.net.find(to)
		if target == nil {
			answers <- answer{err: errUnreachable}
			return
		}
		reply, err := handle(target)
		if err == nil && !p.net.fits(reply) {
			reply, err = none, errTooLarge
		}
		if target.carry(p.name) {
			answers <- answer{reply, err}
		} else {
			lose()
		}
	}()
	select {
	case a := <-answers:
		return a.reply, a.err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

func (p *process) Call(ctx context.Context, to, container string, req *wire.Request, into wire.Reply) error {
	req = recode(req, &wire.Request{})
	reply, err := exchange(ctx, p, to, &wire.Envelope{Container: container, Request: req}, func(target *process) (wire.Reply, error) {
		reply, err := target.handler.Call(target.alive, p.name, container, req)
		if err != nil {
			p.net.marks.call(req, nil)
			return nil, err
		}
		if reply.ProtoReflect().Descriptor() != into.ProtoReflect().Descriptor() {
			panic("a handler has given another type of reply than its call has")
		}
		p.net.marks.call(req, reply)
		p.net.count(to, reply)
		return recode(reply, into.ProtoReflect().New().Interface()), nil
	})
	if err == nil {
		proto.Merge(into, reply)
	}
	return err
}

func (p *process) Open(ctx context.Context, to, container string) (wire.Stream, error) {
	target := p.net.find(to)
	if target == nil || p.alive.Err() != nil {
		return nil, errUnreachable
	}
	near, far := newEnd(ctx, p), newEnd(target.alive, target)
	go near.deliver(far)
	go far.deliver(near)
	go func() {
		_ = target.handler.Serve(far.ctx, container, far)
		far.close()
	}()
	return near, nil
}

// end is one side of a stream. Each side learns of the other's end only by a message or a timeout.
type end struct {
	owner   *process
	ctx     context.Context
	close   context.CancelFunc
	out, in chan *wire.Frame
}

func newEnd(ctx context.Context, owner *process) *end {
	e := &end{owner: owner, out: make(chan *wire.Frame, 256), in: make(chan *wire.Frame, 256)}
	e.ctx, e.close = context.WithCancel(ctx)
	return e
}

func (e *end) deliver(to *end) {
	defer to.close()
	net := e.owner.net
	connection := net.connection(e.owner.name, to.owner.name)
	for {
		var frame *wire.Frame
		select {
		case frame = <-e.out:
		case <-e.ctx.Done():
			if len(e.out) > 0 {
				continue // what was sent may still arrive
			}
		}
		for stalled := time.Now(); ; time.Sleep(100 * time.Millisecond) {
			delay, cut, lost := net.fate(e.owner.name, to.owner.name)
			if lost || time.Since(stalled) > connectionTimeout || !cut && net.connection(e.owner.name, to.owner.name) != connection {
				return
			}
			if !cut {
				time.Sleep(delay / time.Duration(1+len(e.out)))
				break
			}
		}
		if frame == nil {
			return
		}
		net.marks.frame(frame)
		net.count(e.owner.name, frame)
		select {
		case to.in <- frame:
		case <-to.ctx.Done():
			return
		}
	}
}

func (e *end) Send(frame *wire.Frame) error {
	if !e.owner.net.fits(frame) {
		e.close()
		return errTooLarge
	}
	if e.ctx.Err() == nil && e.owner.alive.Err() == nil {
		select {
		case e.out <- recode(frame, &wire.Frame{}):
			return nil
		case <-e.ctx.Done():
		}
	}
	return io.ErrClosedPipe
}

func (e *end) Recv() (*wire.Frame, error) {
	select {
	case frame := <-e.in:
		return frame, nil
	case <-e.ctx.Done():
		return nil, io.EOF
	}
}
