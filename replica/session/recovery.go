// After a break, no new transaction runs until each that was pending has been queued again under new locks or diverted
// (weighted voting 4.5, where a broken lock aborts its transaction).

package session

import (
	"votefs/replica/wire"
	"votefs/store/base/span"
)

// Change is a transaction that was diverted.
type Change struct {
	Seq    uint64
	Puts   []Entry
	Clears []span.Range
	Data   map[string][]byte // its payloads, by id
	Note   any
}

// recovery is the state of a session that has been broken and has not yet resumed.
type recovery struct {
	active  bool
	replay  []*pending // to be committed under new locks, or diverted
	intact  uint64     // up to this version, no other session wrote what those had locked
	lost    bool       // it was broken, as against only having holds without locks
	expired bool       // its lock term has ended
}

// broken takes over the transactions that were pending at a break.
func (r *recovery) broken(pending []*pending, intact uint64, expired bool) {
	// Nothing is pending while a replay waits, and that has not had its locks since the first break.
	if len(r.replay) == 0 {
		r.replay, r.intact = pending, intact
	}
	r.intact, r.lost, r.expired = min(r.intact, intact), true, r.expired || expired
}

// brokenLocked drops all that the session held, and sets about replaying what was pending.
func (s *Session) brokenLocked(welcome *wire.Welcome, intact uint64) {
	q := &s.queue
	s.id.generation++
	s.lease.outages++
	s.lease.until = 0
	s.locks.read, s.locks.write = span.Set{}, span.Set{}
	s.cache.reset()
	s.recovery.broken(q.pending, intact, welcome.GetLockTerm() != s.id.lockTerm)
	q.pending, q.bytes, q.shipped, q.shippedBytes = nil, 0, 0, 0
	q.quota = quota{account: q.quota.account, sessions: q.quota.sessions}
	s.cache.watch = &erasures{since: s.recovery.intact}
	s.startRecoveryLocked()
}

// startRecoveryLocked holds back new transactions until those to be replayed, and the holds, have their locks.
func (s *Session) startRecoveryLocked() {
	if !s.recovery.active && s.ctx.Err() == nil {
		s.recovery.active = true
		go s.recover()
	}
}

func (s *Session) recover() {
	dealtWith := make(chan struct{})
	defer close(dealtWith)
	s.mu.Lock()
	valid, err := (&review{s: s}).decide()
	if err != nil {
		s.mu.Unlock()
		return // closed
	}
	lost, expired := s.recovery.lost, s.recovery.expired
	diverted := s.resumeLocked(valid, dealtWith)
	s.mu.Unlock()

	if len(diverted) > 0 && s.options.Divert != nil {
		s.options.Divert(diverted)
	}
	if lost && s.options.Broken != nil {
		s.options.Broken(expired)
	}
}

// resumeLocked makes the valid transactions pending again, diverts the rest, and lets new ones run. The mutex
// has been held since they were checked.
func (s *Session) resumeLocked(valid []*pending, dealtWith <-chan struct{}) (diverted []Change) {
	if s.recovery.expired && s.options.Expiring != nil {
		s.options.Expiring()
	}
	replay := s.recovery.replay
	s.recovery, s.locks.unlockedHolds, s.cache.watch = recovery{}, false, nil
	for _, p := range replay {
		if len(valid) > 0 && valid[0] == p {
			valid = valid[1:]
			s.enqueueLocked(p)
			continue
		}
		diverted = append(diverted, s.queue.divert(p, dealtWith))
		if s.options.Diverting != nil {
			s.options.Diverting(diverted[len(diverted)-1])
		}
		s.queue.settle(p)
	}
	s.shipLocked()
	s.changed.Broadcast()
	return diverted
}

// divert gives up a transaction, and fails the calls of Sync that wait for it.
func (q *queue) divert(p *pending, dealtWith <-chan struct{}) Change {
	change := Change{Seq: p.txn.Seq, Data: map[string][]byte{}, Note: p.note}
	for _, e := range p.txn.Puts {
		change.Puts = append(change.Puts, entryOf(e))
	}
	for _, r := range p.txn.Clears {
		change.Clears = append(change.Clears, r.Keys())
	}
	for _, payload := range p.txn.Payloads {
		change.Data[payload.Id] = payload.Data
	}
	for _, call := range q.syncs {
		if call.seq >= p.txn.Seq {
			call.diverted = dealtWith
		}
	}
	return change
}
