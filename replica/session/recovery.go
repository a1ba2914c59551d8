package session

import (
	"bytes"
	"slices"
	"time"

	"votefs/store/record"
	"votefs/store/span"
)

// Change is a transaction that was diverted.
type Change struct {
	Puts   []Entry
	Clears []span.Range
	Data   map[string][]byte // its payloads, by id
	Note   any
}

// recovery is the state of a session that has been broken and has not yet resumed.
type recovery struct {
	recovering bool
	replay     []*pending // to be run again under new locks, in order
	lost       bool       // it was broken, as against only having holds without locks
	expired    bool
}

// broken drops all that the session held, and sets about replaying what was pending.
func (s *Session) broken(tenure uint64) {
	q := &s.queue
	s.generation++
	s.leaseUntil = 0
	s.expired = s.expired || tenure != s.tenure
	s.locks.read, s.locks.write = span.Set{}, span.Set{}
	s.cache.reset()
	s.replay, q.pending, q.bytes, q.shipped = append(q.pending, s.replay...), nil, 0, 0
	s.lost = true
	s.startRecovery()
}

// startRecovery holds back new transactions until those to be replayed, and the holds, have their locks.
func (s *Session) startRecovery() {
	if !s.recovering && s.ctx.Err() == nil {
		s.recovering = true
		go s.recover()
	}
}

func (s *Session) recover() {
	var diverted []Change
	dealtWith := make(chan struct{})
	defer close(dealtWith)
	var lost, expired, resumed bool
	for !resumed {
		// The session may be broken again at any step, so each decides afresh what comes next.
		if s.run(s.ctx, true, func(tx *Tx) error {
			if len(s.replay) == 0 {
				for key := range s.locks.holds {
					tx.need(span.Key(key), false)
				}
				tx.Then(func(time.Duration) {
					lost, expired, resumed = s.lost, s.expired, true
					s.recovery, s.locks.unlockedHolds = recovery{}, false
					s.changed.Broadcast()
				})
				return nil
			}
			p := s.replay[0]
			valid := p.rerun(tx)
			tx.Then(func(time.Duration) {
				if s.replay = s.replay[1:]; !valid {
					diverted = append(diverted, s.divert(p, dealtWith))
				}
				s.changed.Broadcast()
			})
			return nil
		}) != nil {
			return // closed
		}
	}
	if len(diverted) > 0 && s.options.Divert != nil {
		s.options.Divert(diverted)
	}
	if lost && s.options.Broken != nil {
		s.options.Broken(expired)
	}
}

// rerun repeats p's writes in tx, provided that everything it read is as it was. The transactions
// that depend on one that fails this fail too, since they read what it wrote.
func (p *pending) rerun(tx *Tx) bool {
	for _, l := range p.locks {
		if l.write && slices.ContainsFunc(tx.refused, l.need.Overlaps) {
			return false // another session has come to hold what p claimed
		}
	}
	for _, l := range p.locks {
		tx.need(l.need, l.write)
	}
	for _, o := range p.seen {
		if !slices.EqualFunc(tx.Scan(o.keys, len(o.entries)+1), o.entries, same) {
			return false
		}
	}
	for _, r := range p.txn.Clears {
		tx.Clear(r.Keys())
	}
	for _, e := range p.txn.Puts {
		tx.Put(e.Key, entryOf(e))
	}
	tx.payloads, tx.note = p.payloads, p.note
	return true
}

func same(a Entry, b *record.Entry) bool {
	return a.Key == b.Key && bytes.Equal(a.Value, b.Value) &&
		slices.EqualFunc(a.Payloads, b.Payloads, func(a, b *Ref) bool { return a.Id == b.Id })
}

func (s *Session) divert(p *pending, dealtWith <-chan struct{}) Change {
	change := Change{Data: map[string][]byte{}, Note: p.note}
	for _, e := range p.txn.Puts {
		change.Puts = append(change.Puts, entryOf(e))
	}
	for _, r := range p.txn.Clears {
		change.Clears = append(change.Clears, r.Keys())
	}
	for _, payload := range p.txn.Payloads {
		change.Data[payload.Id] = payload.Data
		delete(s.queue.payloads, payload.Id)
	}
	for _, call := range s.queue.syncs {
		if call.seq >= p.txn.Seq {
			call.diverted = dealtWith
		}
	}
	if s.options.Diverting != nil {
		s.options.Diverting(change)
	}
	return change
}
