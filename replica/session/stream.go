package session

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	retryDelay     = 25 * time.Millisecond
	maxSearchDelay = 250 * time.Millisecond
	// A search that takes this long is no mere takeover.
	complainAfter = 5 * time.Second
)

var (
	errBroken    = errors.New("the session has been broken")
	errAbandoned = errors.New("the coordinator is silent, superseded, or no longer knows this stream")
)

// stream is one stream to a coordinator.
type stream struct {
	node    string
	id      *wire.Identity
	epoch   uint64
	out     *wire.Outbox
	close   context.CancelCauseFunc
	renewed time.Duration

	released []*wire.Release // sent, and perhaps not yet seen
	seen     uint64          // how many releases came before those
	requests map[uint64]*acquisition
}

// connect keeps a stream open to whichever node coordinates.
func (s *Session) connect() {
	for {
		s.mu.Lock()
		epoch, left, point := s.epoch, s.left, s.point
		s.mu.Unlock()
		if left {
			return
		}
		if point != nil {
			// The coordinator may have died before telling the representatives of its last commits.
			// Should the container now be read-only, those keys would have to wait.
			wire.AskAll(s.ctx, s.node.Transport, s.node.Peers(), wire.LeaseTime, &wire.Read{Point: point})
		}
		complaint := time.AfterFunc(complainAfter, func() {
			s.node.Log.Warn("no write quorum answers, so calls wait and then fail: see `votefs status`")
		})
		node, epoch := s.search(s.ctx, max(epoch, 1))
		if complained := !complaint.Stop(); node == "" {
			return
		} else if complained {
			s.node.Log.Info("the write quorum is back", "coordinator", node)
		}
		err := s.runStream(node, epoch)
		s.node.Log.Debug("a session's stream has ended", "session", s.name, "coordinator", node, "error", err)
		if !errors.Is(err, errBroken) && !wake.Sleep(s.ctx, retryDelay) {
			return
		}
	}
}

// search returns a node that coordinates in epoch or later, or "" if ctx ends first.
func (s *Session) search(ctx context.Context, epoch uint64) (string, uint64) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	found := make(chan wire.Answer[*wire.ProbeReply], 1)
	for delay := retryDelay; ; delay = min(delay+delay/16, maxSearchDelay) {
		for _, node := range s.node.Peers() {
			go func() {
				if a := wire.Ask(ctx, s.node.Transport, node, wire.LeaseTime, &wire.Probe{}); a.Reply.GetCoordinatorEpoch() >= epoch && !s.foreign(a.Reply.Point) {
					select {
					case found <- a:
					default:
					}
				}
			}()
		}
		select {
		case a := <-found:
			return a.Node, a.Reply.CoordinatorEpoch
		case <-time.After(delay):
		case <-ctx.Done():
			return "", 0
		}
	}
}

// foreign reports whether point is on the other side of a fork from what this session, or its node,
// has seen. A recovery is a fork that sessions are to follow.
func (s *Session) foreign(point *record.Point) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	seen := []*record.Point{s.local(point)}
	if !point.Outruns(s.point) {
		seen = append(seen, s.point)
	}
	return slices.ContainsFunc(seen, func(own *record.Point) bool {
		return record.Forked(own, point) && point.GetRules().GetEra() <= own.GetRules().GetEra()
	})
}

// local returns the commit point of this node's store, to compare with point. It is nil if point has outrun a store
// that is no longer a member's, since epoch tables are kept only for members.
func (s *Session) local(point *record.Point) *record.Point {
	own := s.node.Local()
	if point.Outruns(own) && point.GetRules().Member(s.node.Name) == nil {
		return nil
	}
	return own
}

// runStream runs one stream until it ends.
func (s *Session) runStream(node string, epoch uint64) error {
	ctx, cancel := context.WithCancelCause(s.ctx)
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer cancel(nil)

	s.mu.Lock()
	s.epoch = epoch
	s.attempts++
	l := &stream{
		node: node, epoch: epoch, id: &wire.Identity{Name: s.name, Instance: s.instance, Generation: s.generation},
		out: wire.NewOutbox(), close: cancel, renewed: s.node.Now(), requests: map[uint64]*acquisition{},
	}
	l.out.Put(&wire.Frame{Hello: &wire.Hello{
		Session: l.id, Epoch: epoch, Attempt: s.attempts, Read: rangesOf(&s.locks.read), Write: rangesOf(&s.locks.write),
	}})
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		s.stream = nil
		s.changed.Broadcast()
		s.mu.Unlock()
	}()

	helpers.Go(func() { s.watch(ctx, l) })
	stream, err := s.node.Transport.Open(ctx, node)
	if err != nil {
		return err
	}
	helpers.Go(func() { cancel(l.out.Drain(ctx, stream)) })
	for {
		frame, err := stream.Recv()
		if frame.GetWelcome().GetResupply() {
			s.resupply(ctx, frame.Progress)
		}
		if err == nil {
			err = s.receive(l, frame)
		}
		if err != nil {
			return err
		}
		if frame.Welcome != nil {
			helpers.Go(func() { s.keepLease(ctx, l) })
		}
	}
}

func rangesOf(set *span.Set) (ranges []*wire.Range) {
	for r := range set.All() {
		ranges = append(ranges, wire.NewRange(r))
	}
	return ranges
}

func (s *Session) receive(l *stream, frame *wire.Frame) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.changed.Broadcast()
	if (frame.Welcome != nil) == (s.stream == l) || frame.Progress == nil {
		return wire.ErrUnexpected
	}
	before, point, era := s.point, s.point, s.point.GetRules().GetEra()
	if frame.Progress.Point != nil {
		point = frame.Progress.Point
	}
	if version := frame.Progress.Version; version >= s.point.GetVersion() {
		s.point = &record.Point{Version: version, Epochs: point.GetEpochs(), Rules: point.GetRules()}
	}
	recovered := era != point.GetRules().GetEra() && s.owner != ""
	s.committed(frame.Progress.Seq)
	s.freeBytes = frame.Progress.FreeBytes
	switch {
	case recovered:
		// The container may have gone back in time, so nothing that was cached or reserved holds.
		s.broken(frame.Welcome, record.Common(before, point))
		s.expired = true
		return errBroken
	case frame.Welcome.GetBroken():
		s.broken(frame.Welcome, max(before.GetVersion(), frame.Welcome.Intact))
		return errBroken
	case frame.Welcome != nil && slices.ContainsFunc(s.queue.pending, func(p *pending) bool { return p.overdue(s.node.Now()) }):
		s.broken(frame.Welcome, s.point.Version)
		return errBroken
	case frame.Welcome != nil:
		s.stream = l
		s.setLockTerm(frame.Welcome.LockTerm)
		s.queue.shipped = 0
		s.ship()
		if s.locks.unlockedHolds {
			s.startRecovery()
		}
	case frame.Grant != nil:
		s.granted(l, frame.Grant)
	case frame.Recall != nil:
		s.recalled(l, frame.Recall)
	}
	return nil
}
