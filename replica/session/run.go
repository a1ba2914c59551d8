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
	s.mu.Lock()
	defer s.mu.Unlock()
	var p *pin
	var refused []span.Range
	defer func() { s.unpin(p) }()
	release := func() {
		s.unpin(p)
		p = nil
	}
	for first := true; ; first = false {
		now := s.node.Now()
		if s.leaseUntil <= now || s.recovering {
			release()
			open := func() bool { return s.leaseUntil > s.node.Now() && !s.recovering }
			if done, result := s.runUnlocked(ctx, open, fn); done {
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
			if err = checkLocks(tx.locks); err == nil {
				p, denied, err = s.acquire(ctx, tx.locks)
			}
			if slices.Contains(refused, denied) {
				err = fmt.Errorf("another session holds on to %v", denied)
			} else if !denied.Empty() {
				refused = append(refused, denied)
			}
		case tx.missed:
			s.locks.touch(now, tx.locks)
			if again := s.tryPin(tx.locks); again != nil {
				release()
				p = again
			}
			err = s.fill(ctx, *tx.miss)
			if _, known := s.cache.entries.Known().Find(tx.miss.keys.Lo); !known {
				release() // others need not wait for data that cannot be had
			}
		case result == nil && tx.writes() && s.mustDrain(tx):
			release()
			s.ship()
			err = s.wait(ctx, func() bool { return !s.mustDrain(tx) })
		default:
			if result == nil {
				if err := s.accept(tx); err != nil {
					return err
				}
			}
			s.locks.touch(now, tx.locks)
			s.ahead.runs++
			for _, f := range tx.then {
				f(s.leaseUntil - now)
			}
			return result
		}
		if err != nil {
			return err
		}
	}
}

// mustDrain reports whether tx has to wait for pending transactions to commit. All sessions draw on
// the same free space, so none may have more than a small share of it pending.
func (s *Session) mustDrain(tx *Tx) bool {
	const share = 16
	return s.queue.full() || len(tx.payloads) > 0 && uint64(s.queue.bytes) > s.freeBytes/share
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

// accept makes a successful run take effect.
func (s *Session) accept(tx *Tx) error {
	if tx.writes() {
		txn := &wire.Txn{Puts: tx.puts}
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
		default:
			s.queue.seq++
			txn.Seq = s.queue.seq
		}
		s.shrink()
		s.cache.apply(txn)
		s.enqueue(p)
	}
	for _, key := range tx.holds {
		s.locks.hold(key)
	}
	return nil
}
