package session

import (
	"votefs/replica/wire"
	"votefs/store/base/span"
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
	replay     []*pending // to be committed under new locks, or diverted
	intact     uint64     // up to this version, no other session wrote what those had locked
	lost       bool       // it was broken, as against only having holds without locks
	expired    bool       // its lock term has ended
}

// broken drops all that the session held, and sets about replaying what was pending.
func (s *Session) broken(welcome *wire.Welcome, intact uint64) {
	q := &s.queue
	s.generation++
	s.outages++
	s.leaseUntil = 0
	s.expired = s.expired || welcome.GetLockTerm() != s.lockTerm
	s.locks.read, s.locks.write = span.Set{}, span.Set{}
	s.cache.reset()
	// Nothing is pending while a replay waits, and that has not had its locks since the first break.
	if len(s.replay) == 0 {
		s.replay, s.intact = q.pending, intact
	}
	s.intact = min(s.intact, intact)
	q.pending, q.bytes, q.shipped = nil, 0, 0
	s.cache.watch = &erasures{since: s.intact}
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
	dealtWith := make(chan struct{})
	defer close(dealtWith)
	s.mu.Lock()
	valid, err := (&review{s: s}).decide()
	if err != nil {
		s.mu.Unlock()
		return // closed
	}
	lost, expired := s.lost, s.expired
	diverted := s.resume(valid, dealtWith)
	s.mu.Unlock()

	if len(diverted) > 0 && s.options.Divert != nil {
		s.options.Divert(diverted)
	}
	if lost && s.options.Broken != nil {
		s.options.Broken(expired)
	}
}

// resume makes the valid transactions pending again, diverts the rest, and lets new ones run. The mutex
// has been held since they were checked.
func (s *Session) resume(valid []*pending, dealtWith <-chan struct{}) (diverted []Change) {
	if s.expired && s.options.Expiring != nil {
		s.options.Expiring()
	}
	replay := s.replay
	s.recovery, s.locks.unlockedHolds, s.cache.watch = recovery{}, false, nil
	for _, p := range replay {
		if len(valid) > 0 && valid[0] == p {
			valid = valid[1:]
			s.cache.apply(p.txn)
			s.enqueue(p)
		} else {
			diverted = append(diverted, s.divert(p, dealtWith))
		}
	}
	s.ship()
	s.changed.Broadcast()
	return diverted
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
