// A transaction takes effect only in a run that had a lease, every lock that it asked for and every entry that it read,
// all under one hold of the mutex. That makes transactions serializable (weighted voting 3.1 and 4.2).

package session

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

// maxTxnBytes keeps a batch within what one message can carry.
const maxTxnBytes = 12 << 20

// Run runs a transaction, whose effects every later transaction of any session sees. It commits in
// the background. If Run fails, nothing has changed.
//
// fn runs under the session's mutex, perhaps several times: it must be short, must not block, and
// must have no effects except through tx. Run does not touch ctx unless it has to wait.
func (s *Session) Run(ctx context.Context, fn func(tx *Tx) error) (err error) {
	s.runs.Add(1)
	if s.view != nil {
		return s.runInView(ctx, fn)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var p *pin
	var refused []span.Range
	defer func() { s.unpinLocked(p) }()
	release := func() {
		s.unpinLocked(p)
		p = nil
	}
	for first := true; ; first = false {
		now := s.node.Now()
		if s.lease.until <= now || s.recovery.active {
			release()
			if done, result := s.runWithoutLeaseLocked(ctx, fn); done {
				return result
			}
			continue
		}
		tx := &Tx{s: s, cache: &s.cache, pin: p, refused: refused}
		result := fn(tx)
		if first && !tx.eager.Empty() {
			s.locks.noteExpected(tx.eager)
		}
		switch {
		case tx.unlocked:
			release()
			var denied span.Range
			err = checkLocks(tx.locks)
			if err == nil {
				p, denied, err = s.acquireLocked(ctx, tx.locks, tx.urgent)
			}
			if slices.Contains(refused, denied) {
				err = fmt.Errorf("another session holds on to %v", denied)
			} else if !denied.Empty() {
				refused = append(refused, denied)
			}
		case tx.missed:
			s.locks.touch(now, tx.locks)
			if again := s.locks.tryPin(tx.locks); again != nil {
				release()
				p = again
			}
			err = s.fillLocked(ctx, *tx.miss)
			if !s.cache.knows(tx.miss.keys.Lo) {
				release() // others need not wait for data that cannot be had
			}
		case result == nil && tx.writes() && s.mustDrainLocked(tx):
			release()
			s.shipLocked()
			err = s.waitLocked(ctx, func() bool { return !s.mustDrainLocked(tx) })
		default:
			if result == nil {
				if err := s.acceptLocked(tx); err != nil {
					return err
				}
			}
			s.locks.touch(now, tx.locks)
			s.locks.slices.wrote(now, tx.locks)
			s.ahead.runs++
			for _, f := range tx.then {
				f(s.lease.until - now)
			}
			return result
		}
		if err != nil {
			return err
		}
	}
}

// mustDrainLocked reports whether tx has to wait for pending transactions to commit. All sessions draw on
// the same free space, so none may have more than a small share of it pending.
func (s *Session) mustDrainLocked(tx *Tx) bool {
	const share = 16
	return s.queue.full() || s.queue.quota.mustDrain(tx) || len(tx.payloads) > 0 && uint64(s.queue.bytes) > s.freeBytes/share
}

func checkLocks(locks []lock) error {
	for _, l := range locks {
		if !wire.SessionKeys.Covers(l.need) {
			return fmt.Errorf("the keys %v are reserved", l.need)
		}
	}
	return nil
}

func (tx *Tx) writes() bool { return len(tx.puts)+len(tx.clears) > 0 }

// acceptLocked makes a successful run take effect.
func (s *Session) acceptLocked(tx *Tx) error {
	if tx.writes() {
		txn := &wire.Txn{Puts: tx.puts, Cleared: tx.clearedEntries, AddedBytes: tx.addedBytes, AddedFiles: tx.addedFiles}
		for _, r := range tx.clears {
			txn.Clears = append(txn.Clears, wire.NewRange(r))
		}
		for _, p := range tx.payloads {
			txn.Payloads = append(txn.Payloads, &wire.Payload{Id: p.ref.Id, Data: p.data})
		}
		p := &pending{txn: txn, size: txn.Size(), bytes: txn.Bytes(), locks: tx.locks, note: tx.note, expendable: tx.expendable, conditions: tx.conditions}
		switch {
		case p.bytes > maxTxnBytes || slices.ContainsFunc(tx.puts, func(e *record.Entry) bool { return len(e.Key) > record.MaxKeyBytes }):
			return fmt.Errorf("a transaction of %d bytes, or one of its keys, is too large", p.bytes)
		case slices.ContainsFunc(tx.payloads, func(p *Payload) bool { return len(p.data) == 0 }):
			return errors.New("a payload is empty")
		case len(tx.payloads) > 0 && uint64(p.bytes) > s.freeBytes:
			return ErrNoSpace
		case s.queue.quota.refuses(tx):
			return ErrQuota
		}
		s.queue.seq++
		txn.Seq = s.queue.seq
		s.cache.shrink(s.options.CacheBytes, s.queue.pending)
		s.enqueueLocked(p)
	}
	for _, key := range tx.holds {
		s.locks.hold(key)
	}
	return nil
}
