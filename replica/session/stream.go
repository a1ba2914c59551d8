// A session has one stream at a time. Its Hello reclaims the locks that it has cached, and after the Welcome every
// pending transaction is sent again: the coordinator knows the last that committed, so each applies exactly once.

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

// A search that takes this long is no mere takeover.
const complainAfter = 5 * time.Second

var (
	errBroken    = errors.New("the session has been broken")
	errAbandoned = errors.New("the coordinator is silent, superseded, or no longer knows this stream")
)

// stream is one connection to a coordinator. Requests and releases that are under way end with it.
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
func (s *Session) connect(delay time.Duration) {
	if delay > 0 && !wake.Sleep(s.ctx, delay) {
		return
	}
	for {
		s.mu.Lock()
		epoch, left, point := s.id.epoch, s.left, s.point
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
		node, epoch := s.finder.search(s.ctx, max(epoch, 1))
		complained := !complaint.Stop()
		if node == "" {
			return
		}
		if complained {
			s.node.Log.Info("the write quorum is back", "coordinator", node)
		}
		err := s.runStream(node, epoch)
		s.node.Log.Debug("a session's stream has ended", "session", s.id.name, "coordinator", node, "error", err)
		if !errors.Is(err, errBroken) && !wake.Sleep(s.ctx, retryDelay) {
			return
		}
	}
}

// runStream runs one stream until it ends.
func (s *Session) runStream(node string, epoch uint64) error {
	ctx, cancel := context.WithCancelCause(s.ctx)
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer cancel(nil)

	s.mu.Lock()
	s.id.epoch = epoch
	s.id.attempts++
	st := &stream{
		node: node, epoch: epoch, id: s.id.wire(),
		out: wire.NewOutbox(), close: cancel, renewed: s.node.Now(), requests: map[uint64]*acquisition{},
	}
	st.out.Put(&wire.Frame{Hello: &wire.Hello{
		Session: st.id, Epoch: epoch, Attempt: s.id.attempts, Read: rangesOf(&s.locks.read), Write: rangesOf(&s.locks.write),
	}})
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		s.stream = nil
		s.changed.Broadcast()
		s.mu.Unlock()
	}()

	helpers.Go(func() { s.watch(ctx, st) })
	conn, err := s.node.Transport.Open(ctx, node)
	if err != nil {
		return err
	}
	helpers.Go(func() { cancel(st.out.Drain(ctx, conn)) })
	for {
		frame, err := conn.Recv()
		if frame.GetWelcome().GetResupply() {
			s.resupply(ctx, frame.Progress)
		}
		if err == nil {
			err = s.receive(st, frame)
		}
		if err != nil {
			return err
		}
		if frame.Welcome != nil {
			helpers.Go(func() { s.keepLease(ctx, st) })
		}
	}
}

func rangesOf(set *span.Set) (ranges []*wire.Range) {
	for r := range set.All() {
		ranges = append(ranges, wire.NewRange(r))
	}
	return ranges
}

func (s *Session) receive(st *stream, frame *wire.Frame) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.changed.Broadcast()
	if err := s.ctx.Err(); err != nil {
		return err // its state may have been saved
	}
	if (frame.Welcome != nil) == (s.stream == st) || frame.Progress == nil {
		return wire.ErrUnexpected
	}
	before, point, era := s.point, s.point, s.point.GetRules().GetEra()
	if frame.Progress.Point != nil {
		point = frame.Progress.Point
	}
	if version := frame.Progress.Version; version >= s.point.GetVersion() {
		s.point = &record.Point{Version: version, Epochs: point.GetEpochs(), Rules: point.GetRules()}
	}
	recovered := era != point.GetRules().GetEra() && s.id.owner != ""
	s.queue.commit(frame.Progress.Seq)
	s.freeBytes, s.queue.window = frame.Progress.FreeBytes, int(frame.Progress.Window)
	if frame.Progress.Account != nil || frame.Welcome != nil {
		s.queue.quota.account, s.queue.quota.sessions = frame.Progress.Account, int64(frame.Progress.Sessions)
	}
	switch {
	case recovered:
		// The container may have gone back in time, so nothing that was cached or reserved holds.
		s.brokenLocked(frame.Welcome, record.Common(before, point))
		s.recovery.expired = true
		return errBroken
	case frame.Welcome.GetBroken():
		s.brokenLocked(frame.Welcome, max(before.GetVersion(), frame.Welcome.Intact))
		return errBroken
	case frame.Welcome != nil && slices.ContainsFunc(s.queue.pending, func(p *pending) bool { return p.overdue(s.node.Now()) }):
		s.brokenLocked(frame.Welcome, s.point.Version)
		return errBroken
	case frame.Welcome != nil:
		s.stream = st
		s.recovery.expired = s.recovery.expired || s.recovery.lost && frame.Welcome.LockTerm != s.id.lockTerm
		s.id.setLockTerm(frame.Welcome.LockTerm)
		s.queue.shipped, s.queue.shippedBytes = 0, 0
		s.shipLocked()
		if s.locks.unlockedHolds {
			s.startRecoveryLocked()
		}
	case frame.Grant != nil:
		st.granted(s.node.Now(), frame.Grant, &s.locks)
	case frame.Recall != nil:
		s.recallLocked(st, frame.Recall)
	}
	s.shipDueLocked()
	return nil
}
