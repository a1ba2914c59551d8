// A session can move to another process on the same machine. To the coordinator that is one more stream of the same
// session, which reclaims its locks and sends again what has not committed. The lease clock is the machine's, so the
// lease carries on too. A Saved may be resumed only once: two sessions with one identity would share their locks.

package session

import (
	"context"
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

// Saved is a session's state, less its cache and its holds. It is stored by the names of its fields.
type Saved struct {
	Instance, Generation, LockTerm uint64
	Owner                          string
	Epoch, Attempts, Outages       uint64
	Opened, LeaseUntil             time.Duration
	Point                          *record.Point
	TotalBytes, FreeBytes          uint64
	Account                        *wire.Account
	Read, Write                    []span.Range
	Seq, Committed                 uint64
	Pending, Replay                []SavedTxn
	Intact                         uint64
	Lost, Expired                  bool
}

// SavedTxn is a transaction that has not committed.
type SavedTxn struct {
	Txn                              *wire.Txn
	Note                             any
	Read, Write                      []span.Range
	Seen                             []SavedRead
	Guards                           [][2]string
	Expendable, InLockTerm, Optional bool
	Deadline                         time.Duration
}

// SavedRead is all that a transaction found in a range.
type SavedRead struct {
	Keys    span.Range
	Entries []*record.Entry
}

func saveTxns(txns []*pending) (saved []SavedTxn) {
	for _, p := range txns {
		t := SavedTxn{Txn: p.txn, Note: p.note, Expendable: p.expendable, InLockTerm: p.inLockTerm, Optional: p.optional, Deadline: p.deadline}
		for _, l := range p.locks {
			if l.write {
				t.Write = append(t.Write, l.need)
			} else {
				t.Read = append(t.Read, l.need)
			}
		}
		for _, o := range p.seen {
			t.Seen = append(t.Seen, SavedRead{o.keys, o.entries})
		}
		for _, g := range p.guards {
			t.Guards = append(t.Guards, [2]string{g.key, g.alsoWritten})
		}
		saved = append(saved, t)
	}
	return saved
}

func (t SavedTxn) restore() *pending {
	p := &pending{txn: t.Txn, size: t.Txn.Size(), bytes: t.Txn.Bytes(), note: t.Note, expendable: t.Expendable}
	p.conditions = conditions{inLockTerm: t.InLockTerm, optional: t.Optional, deadline: t.Deadline}
	for i, keys := range slices.Concat(t.Read, t.Write) {
		p.locks = append(p.locks, lock{need: keys, want: keys, write: i >= len(t.Read)})
	}
	for _, o := range t.Seen {
		p.seen = append(p.seen, observation{o.Keys, o.Entries})
	}
	for _, g := range t.Guards {
		p.guards = append(p.guards, guard{g[0], g[1]})
	}
	return p
}

// Suspend ends the session here without giving anything up, and returns its state. Until ctx ends, it first tries to
// commit what is pending, and to have its coordinator keep its locks for it while it is away.
func (s *Session) Suspend(ctx context.Context) *Saved {
	s.mu.Lock()
	connected := s.lease.valid() && s.waitLocked(ctx, func() bool { return s.stream != nil }) == nil
	st := s.stream
	s.mu.Unlock()
	if connected {
		_ = s.Sync(ctx) // or the successor commits them, or reports that they were diverted
		wire.Ask(ctx, s.node.Transport, st.node, wire.LeaseTime, &wire.Renew{Session: st.id, Epoch: st.epoch, Restarting: true})
	}
	s.mu.Lock()
	id, r := s.id, s.recovery
	saved := &Saved{
		Instance: id.instance, Generation: id.generation, LockTerm: id.lockTerm, Owner: id.owner, Epoch: id.epoch, Attempts: id.attempts,
		Outages: s.lease.outages, Opened: s.lease.opened, LeaseUntil: s.lease.until, Point: s.point, TotalBytes: s.totalBytes, FreeBytes: s.freeBytes,
		Read: slices.Collect(s.locks.read.All()), Write: slices.Collect(s.locks.write.All()),
		Seq: s.queue.seq, Committed: s.queue.committed, Pending: saveTxns(s.queue.pending),
		Account: s.queue.quota.account, Replay: saveTxns(r.replay), Intact: r.intact, Lost: r.lost, Expired: r.expired,
	}
	// Under the same hold of the mutex, so that no lock is released that the successor takes itself to have.
	s.endLocked()
	s.mu.Unlock()
	s.workers.Wait()
	return saved
}

// Restore gives a session that is Paused the state of its predecessor.
func (s *Session) Restore(saved *Saved) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.id = identity{s.id.name, saved.Instance, saved.Generation, saved.LockTerm, saved.Owner, saved.Epoch, saved.Attempts}
	s.lease.outages, s.lease.opened, s.lease.until = saved.Outages, saved.Opened, saved.LeaseUntil
	s.point, s.totalBytes, s.freeBytes = saved.Point, saved.TotalBytes, saved.FreeBytes
	for _, keys := range saved.Read {
		s.locks.read.Add(keys)
	}
	for _, keys := range saved.Write {
		s.locks.write.Add(keys)
	}
	s.queue.seq, s.queue.committed, s.queue.quota.account = saved.Seq, saved.Committed, saved.Account
	for _, t := range saved.Pending {
		s.enqueueLocked(t.restore())
	}
	s.recovery = recovery{intact: saved.Intact, lost: saved.Lost, expired: saved.Expired}
	for _, t := range saved.Replay {
		p := t.restore()
		s.trackLocked(p)
		s.queue.keepPayloads(p)
		s.recovery.replay = append(s.recovery.replay, p)
	}
	if saved.Lost {
		s.cache.watch = &erasures{since: saved.Intact}
	}
}

// Rehold is Tx.Hold for a session that is Paused. If it lacks the lock, it takes it as soon as it can.
func (s *Session) Rehold(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.locks.hold(key)
	s.locks.unlockedHolds = s.locks.unlockedHolds || !s.locks.read.Covers(span.Key(key))
}

// RetainAgain is Tx.Retain of a write lock, for a session that is Paused and whose predecessor had retained it.
func (s *Session) RetainAgain(keys span.Range, wanted func()) *Retention {
	s.mu.Lock()
	defer s.mu.Unlock()
	return (&Tx{s: s}).Retain(keys, true, wanted)
}

// Start lets a session that is Paused look for its coordinator, after a delay.
func (s *Session) Start(delay time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.recovery.lost {
		s.startRecoveryLocked()
	}
	if !s.options.Stale {
		s.workers.Go(func() { s.connect(delay) })
	}
}
