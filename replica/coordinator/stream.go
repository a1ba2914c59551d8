package coordinator

// The goroutines that stream the log to the representatives (weighted voting 3.3). A stream carries batches in
// their order with none left out, and never a commit point beyond the last batch that it has carried.

import (
	"context"
	"sync"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	streamRetry = 100 * time.Millisecond
	// A new commit point waits this long for a batch to ride on.
	announceDelay = 2 * time.Millisecond
)

// streamToLocked streams to the members of all the given rules, and to nobody else.
func (c *Coordinator) streamToLocked(all []*record.Rules) {
	for _, f := range c.followers.setMembers(all) {
		ctx, quit := context.WithCancel(c.ctx)
		f.quit = quit
		c.workers.Go(func() {
			for again := true; again; again = wake.Sleep(ctx, c.retryDelay(f)) {
				err := c.stream(ctx, f)
				c.node.Log.Debug("a stream has ended", "to", f.node, "error", err)
			}
		})
	}
}

// retryDelay spares the network the batches that a full disk would only refuse again.
func (c *Coordinator) retryDelay(f *follower) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.full() && f.stored.value < c.log.point.Version {
		return maxKeptTime
	}
	return streamRetry
}

// stream runs one stream until it breaks. The first acknowledgement says where to begin.
func (c *Coordinator) stream(ctx context.Context, f *follower) error {
	ctx, cancel := context.WithCancel(ctx)
	var receiver sync.WaitGroup
	defer func() {
		cancel()
		receiver.Wait()
		c.mu.Lock()
		f.joined, f.owingSince, f.failing = 0, 0, true
		c.advanceLocked()
		c.mu.Unlock()
	}()
	c.mu.Lock()
	f.reset, f.owingSince = cancel, c.node.Now()
	c.mu.Unlock()
	stream, err := c.node.Transport.Open(ctx, f.node)
	if err != nil {
		return err
	}
	c.mu.Lock()
	c.streams++
	open := &wire.Follow{
		Coordinator: c.node.Name, Epoch: c.epoch, Attempt: c.streams, Point: c.log.point, Table: c.log.table, Oldest: c.log.oldest(),
		Witness: f.witness, Seen: c.followers.seen, Spare: c.ready && c.followers.canSpare(f),
	}
	c.mu.Unlock()
	if err := stream.Send(&wire.Frame{Follow: open}); err != nil {
		return err
	}
	last, err := c.receiveAck(ctx, f, stream)
	if err != nil {
		return err
	}
	receiver.Go(func() {
		defer cancel()
		for {
			if _, err := c.receiveAck(ctx, f, stream); err != nil {
				return
			}
		}
	})
	return c.send(ctx, f, stream, last)
}

func (c *Coordinator) receiveAck(ctx context.Context, f *follower, stream wire.Stream) (last uint64, err error) {
	frame, err := stream.Recv()
	if err != nil {
		return 0, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if frame.Ack == nil || frame.Ack.Last > c.log.last || ctx.Err() != nil {
		return 0, wire.ErrUnexpected // or the stream was reset, perhaps to change what it carries
	}
	c.followers.noteAck(f, frame.Ack)
	if c.reconfig.requested != nil || f.leaving {
		c.reconfigureLocked()
	}
	c.advanceLocked()
	return frame.Ack.Last, nil
}

// send streams the batches after sent, and the commit point.
func (c *Coordinator) send(ctx context.Context, f *follower, stream wire.Stream, sent uint64) error {
	var announced uint64
	announce := time.NewTimer(0)
	defer announce.Stop()
	for armed, due := true, false; ; {
		c.mu.Lock()
		a, err := c.followers.nextAppend(ctx, c.node.Name, f, sent)
		c.mu.Unlock()
		if err != nil {
			return err
		}
		if a.Batch != nil {
			sent++
			a.Seen = nil // it is enough that they reach the disk with the last commit point
		}
		a.Committed = min(a.Committed, sent)
		if a.Batch != nil || due && a.Committed > announced {
			announced, due = a.Committed, false
			if err := stream.Send(&wire.Frame{Append: a}); err != nil {
				return err
			}
			continue
		}
		due = false
		if a.Committed > announced && !armed {
			announce.Reset(announceDelay)
			armed = true
		}
		select {
		case <-f.news:
		case <-announce.C:
			armed, due = false, true
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
