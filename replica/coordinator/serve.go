package coordinator

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

var (
	errStale    = errors.New("the session has since opened another stream, or has a successor")
	errDetached = errors.New("the coordinator has closed the session's stream")
)

// link is one stream of a session.
type link struct {
	out      *wire.Outbox
	close    context.CancelCauseFunc
	rules    *record.Rules // the last that it was told
	recalled []*wire.Recall
	releases uint64
}

// Serve runs a session's stream.
func (c *Coordinator) Serve(ctx context.Context, hello *wire.Hello, stream wire.Stream) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.ctx, func() { cancel(errStopped) })()
	l := &link{out: wire.NewOutbox(), close: cancel}
	cl, err := c.greet(ctx, hello, l)
	if err != nil {
		return err
	}
	go func() { cancel(l.out.Drain(ctx, stream)) }()
	go func() {
		for {
			frame, err := stream.Recv()
			if err == nil {
				err = c.handle(cl, l, frame)
			}
			if err != nil {
				cancel(err)
				return
			}
		}
	}()
	<-ctx.Done()
	c.mu.Lock()
	defer c.mu.Unlock()
	if cl.link == l {
		c.detach(cl)
		c.schedule()
	}
	return context.Cause(ctx)
}

// greet welcomes a session once all that it sent before has committed, so that the welcome tells it
// exactly which transactions to send again.
func (c *Coordinator) greet(ctx context.Context, hello *wire.Hello, l *link) (*client, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	id := hello.Session
	if hello.Epoch != c.epoch || !c.ready || id.GetName() == "" {
		return nil, errStopped
	}
	cl := c.clients[id.Name]
	if cl == nil {
		cl = &client{name: id.Name}
		c.clients[id.Name] = cl
	}
	switch s := &cl.ordered; {
	case id.Instance > s.instance:
		*s = sessionRecord{instance: id.Instance, generation: id.Generation}
	case id.Instance < s.instance || id.Generation < s.generation || hello.Attempt <= cl.attempt:
		return nil, errStale
	case id.Generation > s.generation:
		s.generation, s.broken = id.Generation, false
	}
	c.detach(cl)
	cl.attempt, cl.heard = hello.Attempt, c.node.Now()
	cl.until = max(cl.until, cl.heard+reclaimTime)
	c.commit(cl, nil, func() {
		if cl.attempt != hello.Attempt || cl.ordered != cl.committed || ctx.Err() != nil {
			l.close(errStale)
			return
		}
		if !cl.committed.broken {
			cl.link, cl.read, cl.write = l, setOf(hello.Read), setOf(hello.Write)
			cl.heard = c.node.Now()
			cl.until = max(cl.until, cl.heard+reclaimTime)
		}
		s := cl.committed
		c.tell(cl, l, &wire.Frame{Welcome: &wire.Welcome{Broken: s.broken, Intact: cl.intact, LockTerm: s.lockTerm, Resupply: c.bare}})
		c.schedule()
	})
	return cl, nil
}

func setOf(ranges []*wire.Range) (set span.Set) {
	for _, r := range ranges {
		set.Add(r.Keys())
	}
	return set
}

// detach closes a session's stream and forgets its requests. It keeps its locks.
func (c *Coordinator) detach(cl *client) {
	if cl.link != nil {
		cl.link.close(errDetached)
		cl.link = nil
	}
	c.withdraw(cl)
}

func (c *Coordinator) withdraw(cl *client) {
	c.waiting = slices.DeleteFunc(c.waiting, func(r *request) bool { return r.client == cl })
}

// tell sends a frame to a session, along with the commit point.
func (c *Coordinator) tell(cl *client, l *link, frame *wire.Frame) {
	frame.Progress = &wire.Progress{Version: c.point.Version, Seq: cl.committed.seq, FreeBytes: c.freeBytes()}
	if l.rules != c.point.Rules {
		l.rules, frame.Progress.Point = c.point.Rules, c.point
	}
	l.out.Put(frame)
}

func (c *Coordinator) handle(cl *client, l *link, frame *wire.Frame) error {
	if err := verify(frame.Ship); err != nil {
		c.node.Log.Error("refusing a transaction", "session", cl.name, "error", err)
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if cl.link != l || cl.ordered.broken || c.longSilent(cl) {
		return errDetached
	}
	c.accessed, c.busyAt = true, c.node.Now()
	switch {
	case frame.Ship != nil:
		return c.accept(cl, l, frame.Ship.Txns)
	case frame.Acquire != nil:
		c.waiting = append(c.waiting, &request{client: cl, Acquire: frame.Acquire})
	case frame.Release != nil:
		c.release(cl, frame.Release)
	case frame.Bye:
		c.markBroken(cl, true, func() { l.close(errDetached) })
	default:
		return wire.ErrUnexpected
	}
	c.schedule()
	return nil
}

// verify checks what can be checked without the mutex: payloads, and the length of keys.
func verify(ship *wire.Ship) error {
	for _, txn := range ship.GetTxns() {
		data := make(map[string][]byte, len(txn.Payloads))
		for _, p := range txn.Payloads {
			data[p.Id] = p.Data
		}
		for _, e := range txn.Puts {
			if len(e.Key) > record.MaxKeyBytes {
				return fmt.Errorf("a key has %d bytes", len(e.Key))
			}
			for _, ref := range e.Payloads {
				if ref.GetId() == "" || ref.GetSize() == 0 {
					return fmt.Errorf("%q names an empty payload", e.Key)
				}
				if bytes, fresh := data[ref.Id]; fresh && !ref.Matches(bytes) {
					return fmt.Errorf("a payload of %q has the wrong checksum", e.Key)
				}
			}
		}
	}
	return nil
}

func (c *Coordinator) accept(cl *client, l *link, txns []*wire.Txn) error {
	seq := cl.ordered.seq
	for _, txn := range txns {
		unlocked := slices.ContainsFunc(txn.Clears, func(r *wire.Range) bool { return !cl.write.Covers(r.Keys()) }) ||
			slices.ContainsFunc(txn.Puts, func(e *record.Entry) bool { return !cl.write.Covers(span.Key(e.Key)) })
		if unlocked || txn.Seq <= seq {
			err := fmt.Errorf("transaction %d is out of order, or writes keys that are not locked", txn.Seq)
			c.node.Log.Error("refusing a transaction", "session", cl.name, "error", err)
			return err
		}
		seq = txn.Seq
	}
	cl.ordered.seq = seq
	c.commit(cl, txns, func() {
		if cl.link == l {
			c.tell(cl, l, &wire.Frame{})
		}
	})
	return nil
}
