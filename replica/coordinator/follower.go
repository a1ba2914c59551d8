package coordinator

import (
	"context"
	"errors"
	"sync"
	"time"

	"votefs/replica/wake"
	"votefs/replica/wire"
	"votefs/store/record"
)

const (
	maxUnstoredBytes = 16 << 20
	// A stream that stores nothing for this long is opened afresh.
	streamDeadline = 5 * time.Second
	streamRetry    = 100 * time.Millisecond
	// A new commit point waits this long for a batch to ride on.
	announceDelay = 10 * time.Millisecond
)

var errFellBehind = errors.New("the representative has fallen too far behind")

// follower is what the coordinator knows of one representative.
type follower struct {
	node string
	bell wake.Bell
	quit context.CancelFunc

	disk                  uint64
	stored                uint64 // has every batch up to here, or has it as a hole and committed
	whole                 uint64
	joined                uint64        // where its present stream began, or 0 if it has none
	granted               time.Duration // when the last request for a lease that it granted was sent
	totalBytes, freeBytes uint64

	owing time.Duration // since when an acknowledgement has been due, or 0
	reset context.CancelFunc
}

// enlist starts streaming to the members of rules.
func (c *Coordinator) enlist(rules *record.Rules) {
	for _, m := range rules.Members {
		if c.followers[m.Node] != nil || c.ctx.Err() != nil {
			continue
		}
		ctx, quit := context.WithCancel(c.ctx)
		f := &follower{node: m.Node, bell: wake.NewBell(), quit: quit, reset: func() {}}
		c.followers[m.Node] = f
		c.workers.Go(func() {
			for again := true; again; again = wake.Sleep(ctx, streamRetry) {
				err := c.stream(ctx, f)
				c.node.Log.Debug("a stream has ended", "to", f.node, "error", err)
			}
		})
	}
}

// dismiss stops streaming to the nodes that no rules name.
func (c *Coordinator) dismiss() {
	for node, f := range c.followers {
		if c.point.Rules.Member(node) == nil && c.proposal.GetRules().Member(node) == nil {
			f.quit()
			delete(c.followers, node)
		}
	}
}

// identify notes which disk f answers with. What was known of another disk says nothing of this one.
func (f *follower) identify(disk uint64) {
	if f.disk != disk {
		f.disk, f.stored, f.whole, f.granted = disk, 0, 0, 0
	}
}

func (c *Coordinator) stream(ctx context.Context, f *follower) error {
	ctx, cancel := context.WithCancel(ctx)
	var receiver sync.WaitGroup
	defer func() {
		cancel()
		receiver.Wait()
		c.mu.Lock()
		f.joined, f.owing = 0, 0
		c.mu.Unlock()
	}()
	c.mu.Lock()
	f.reset, f.owing = cancel, c.node.Now()
	c.mu.Unlock()
	stream, err := c.node.Transport.Open(ctx, f.node)
	if err != nil {
		return err
	}
	c.mu.Lock()
	open := &wire.Follow{Epoch: c.epoch, Point: c.point, Table: c.table, Oldest: c.oldest()}
	c.mu.Unlock()
	if err := stream.Send(&wire.Frame{Follow: open}); err != nil {
		return err
	}
	last, err := c.receiveAck(f, stream)
	if err != nil {
		return err
	}
	receiver.Go(func() {
		defer cancel()
		for {
			if _, err := c.receiveAck(f, stream); err != nil {
				return
			}
		}
	})
	return c.send(ctx, f, stream, last)
}

func (c *Coordinator) receiveAck(f *follower, stream wire.Stream) (last uint64, err error) {
	frame, err := stream.Recv()
	if err != nil {
		return 0, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	ack := frame.Ack
	if ack == nil || ack.Last > c.last {
		return 0, wire.ErrUnexpected
	}
	if f.identify(ack.Disk); f.joined == 0 {
		f.joined = max(ack.Last, c.point.Version)
	}
	f.stored, f.whole, f.owing = max(f.stored, ack.Last), max(f.whole, ack.Whole), 0
	f.totalBytes, f.freeBytes = ack.TotalBytes, ack.FreeBytes
	if f.stored < c.last {
		f.owing = c.node.Now()
		f.bell.Ring()
	}
	c.advance()
	return ack.Last, nil
}

// send streams the batches after sent, and the commit point.
func (c *Coordinator) send(ctx context.Context, f *follower, stream wire.Stream, sent uint64) error {
	var announced uint64
	announce := time.NewTimer(0)
	defer announce.Stop()
	for armed, due := true, false; ; {
		a, err := c.nextAppend(f, sent)
		if err != nil {
			return err
		}
		if a.Batch != nil {
			sent++
		}
		if a.Committed = min(a.Committed, sent); a.Batch != nil || due && a.Committed > announced {
			announced, due = a.Committed, false
			if err := stream.Send(&wire.Frame{Append: a}); err != nil {
				return err
			}
			continue
		}
		if due = false; a.Committed > announced && !armed {
			announce.Reset(announceDelay)
			armed = true
		}
		select {
		case <-f.bell:
		case <-announce.C:
			armed, due = false, true
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// nextAppend returns the commit point, with the batch after sent if there is one and f has room.
func (c *Coordinator) nextAppend(f *follower, sent uint64) (*wire.Append, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.stored+1 < c.oldest() || sent+1 < c.oldest() {
		return nil, errFellBehind
	}
	a := &wire.Append{Committed: c.point.Version}
	if sent == c.last {
		return a, nil
	}
	unstored := 0
	for version := f.stored + 1; version <= sent; version++ {
		unstored += c.slotAt(version).bytes
	}
	if unstored < maxUnstoredBytes {
		s := c.slotAt(sent + 1)
		a.Batch, a.Payloads = s.batch, s.payloads
		if f.owing == 0 {
			f.owing = c.node.Now()
		}
	}
	return a, nil
}
