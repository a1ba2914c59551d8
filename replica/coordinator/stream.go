package coordinator

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	maxUnstoredBytes = 32 << 20
	// A stream that stores nothing for this long is opened afresh. On a slow link that would
	// go on for ever, so each time it is given twice as long, up to a limit.
	streamDeadline    = 5 * time.Second
	maxStreamDeadline = 80 * time.Second
	streamRetry       = 100 * time.Millisecond
	// A new commit point waits this long for a batch to ride on.
	announceDelay = 2 * time.Millisecond
)

var errFellBehind = errors.New("the representative has fallen too far behind")

// follower is what the coordinator knows of one representative.
type follower struct {
	node string
	news wake.Notifier
	quit context.CancelFunc

	disk                  uint64
	stored                vote[uint64]        // has every batch up to here, or has it as a hole and committed
	granted               vote[time.Duration] // when the last request for a lease that it granted was sent
	complete, dataThrough uint64              // without and with payloads
	availableThrough      uint64              // with all payloads but those that no copy in lacking has
	lacking               []string
	totalBytes, freeBytes uint64
	heard                 time.Duration // when it last answered
	incarnation           uint64        // its incarnation as last heard
	leaving               bool          // it has said that it is stopping, and has opened no stream since

	witness bool          // is sent no payloads
	joined  uint64        // where its present stream began, or 0 if it has none
	failing bool          // its last stream broke, and no other has opened
	owing   time.Duration // since when an acknowledgement has been due, or 0
	lagging time.Duration // since when batches have been committing without it, and it has stored none; or 0
	timeout time.Duration // how long that may last
	reset   context.CancelFunc
}

// completeAs returns the version through which f has all that m has to have for rules, which may be nil, to come
// into force. A payload that only absent copies have is no part of that, for as long as they stay copies.
func (c *Coordinator) completeAs(f *follower, rules *record.Rules, m *record.Member) uint64 {
	if m.Witness || rules.GetForfeit() {
		return f.complete
	}
	if f.availableThrough == 0 || slices.ContainsFunc(c.point.Rules.Members, func(old *record.Member) bool {
		next, holder := rules.Member(old.Node), c.followers[old.Node]
		dropped := rules != nil && (next == nil || next.Witness)
		return !old.Witness && !slices.Contains(f.lacking, old.Node) && (dropped || holder != nil && c.up(holder))
	}) {
		return f.dataThrough
	}
	return f.availableThrough
}

func (f *follower) hear(now time.Duration, incarnation uint64) {
	f.heard, f.incarnation = max(f.heard, now), incarnation
}

// addFollower starts streaming to a node.
func (c *Coordinator) addFollower(node string, witness bool) {
	ctx, quit := context.WithCancel(c.ctx)
	f := &follower{node: node, news: wake.NewNotifier(), quit: quit, reset: func() {}, witness: witness, heard: c.node.Now(), timeout: streamDeadline}
	c.followers[node] = f
	c.workers.Go(func() {
		for again := true; again; again = wake.Sleep(ctx, c.retryDelay(f)) {
			err := c.stream(ctx, f)
			c.node.Log.Debug("a stream has ended", "to", f.node, "error", err)
		}
	})
}

// retryDelay spares the network the batches that a full disk would only refuse again.
func (c *Coordinator) retryDelay(f *follower) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.totalBytes > 0 && f.freeBytes == 0 && f.stored.value < c.point.Version {
		return maxKeptTime
	}
	return streamRetry
}

// identify notes which disk f answers with. What was known of another disk says nothing of this one.
func (f *follower) identify(disk uint64) {
	if f.disk != disk {
		f.disk, f.stored, f.granted, f.complete, f.dataThrough, f.availableThrough = disk, vote[uint64]{}, vote[time.Duration]{}, 0, 0, 0
	}
}

func (c *Coordinator) stream(ctx context.Context, f *follower) error {
	ctx, cancel := context.WithCancel(ctx)
	var receiver sync.WaitGroup
	defer func() {
		cancel()
		receiver.Wait()
		c.mu.Lock()
		f.joined, f.owing, f.failing = 0, 0, true
		c.advance()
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
	c.streams++
	open := &wire.Follow{Epoch: c.epoch, Attempt: c.streams, Point: c.point, Table: c.table, Oldest: c.oldest(), Witness: f.witness, Seen: c.seen, Spare: c.canSpare(f)}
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
	ack := frame.Ack
	if ack == nil || ack.Last > c.last || ctx.Err() != nil {
		return 0, wire.ErrUnexpected // or the stream was reset, perhaps to change what it carries
	}
	if f.identify(ack.Disk); f.joined == 0 {
		f.joined, f.failing, f.leaving = max(ack.Last, c.point.Version), false, false
	}
	if ack.Last > f.stored.value || ack.Last >= c.point.Version {
		f.lagging = 0
	}
	c.seen = record.Furthest(c.point.Rules, c.seen, ack.Seen)
	f.stored.cast(ack.Last, ack.Incarnation)
	f.hear(c.node.Now(), ack.Incarnation)
	f.complete, f.owing = ack.CompleteThrough, 0
	if !f.witness {
		f.dataThrough, f.availableThrough, f.lacking = ack.DataThrough, ack.AvailableThrough, ack.Lacking
	}
	f.totalBytes, f.freeBytes = ack.TotalBytes, ack.FreeBytes
	if f.stored.value < c.last {
		f.owing = c.node.Now()
		f.news.Notify()
	}
	if c.requested != nil || f.leaving {
		c.reconfigure()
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
		a, err := c.nextAppend(ctx, f, sent)
		if err != nil {
			return err
		}
		if a.Batch != nil {
			sent++
		}
		if a.Committed = min(a.Committed, sent); a.Batch != nil || due && a.Committed > announced {
			if announced, due = a.Committed, false; a.Batch != nil {
				a.Seen = nil // it is enough that they reach the disk with the last commit point
			}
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
		case <-f.news:
		case <-announce.C:
			armed, due = false, true
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// nextAppend returns the commit point, with the batch after sent if there is one and f has room.
func (c *Coordinator) nextAppend(ctx context.Context, f *follower, sent uint64) (*wire.Append, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if ctx.Err() != nil || f.stored.value+1 < c.oldest() || sent+1 < c.oldest() {
		return nil, errFellBehind
	}
	a := &wire.Append{Committed: c.point.Version, Seen: c.seen}
	if sent == c.last || f.witness && sent >= max(c.point.Version, c.witnessable()) {
		return a, nil
	}
	unstored := 0
	for version := f.stored.value + 1; version <= sent; version++ {
		unstored += c.slotAt(version).bytes
	}
	if unstored < maxUnstoredBytes {
		s := c.slotAt(sent + 1)
		if a.Batch, a.Payloads = s.batch, s.payloads; f.witness {
			a.Payloads = make([][]byte, len(s.payloads))
		}
		if f.owing == 0 {
			f.owing = c.node.Now()
		}
	}
	return a, nil
}
