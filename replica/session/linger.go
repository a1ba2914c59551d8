package session

import (
	"slices"

	"votefs/store/base/span"
)

// A Linger keeps a lock between transactions, for work that is not finished. Another session's request waits until
// it ends, and the lock stays usable meanwhile.
type Linger struct {
	s      *Session
	lock   lock
	wanted func()
}

// Need takes the read lock on keys without reading them.
func (tx *Tx) Need(keys span.Range) {
	if !tx.missed {
		tx.need(keys, false)
	}
}

// Linger keeps a lock that the transaction has used. It is to be called from a function given to Then. wanted is
// called at most once, under the session's mutex, and must see to it that End follows soon.
func (tx *Tx) Linger(keys span.Range, write bool, wanted func()) *Linger {
	need, _ := tx.s.options.Grain(keys)
	l := &Linger{tx.s, lock{need: need, write: write}, wanted}
	tx.s.locks.lingers = append(tx.s.locks.lingers, l)
	return l
}

// End is Linger.End for a function given to Then.
func (tx *Tx) End(l *Linger) { l.end() }

// End lets the lock go. It may be called again.
func (l *Linger) End() {
	l.s.mu.Lock()
	defer l.s.mu.Unlock()
	l.end()
}

func (l *Linger) end() {
	ls := &l.s.locks
	ls.lingers = slices.DeleteFunc(ls.lingers, func(o *Linger) bool { return o == l })
	for _, d := range ls.leaving {
		if d.deferred && !slices.ContainsFunc(ls.lingers, func(o *Linger) bool { return d.takes(o.lock) }) {
			d.deferred = false
			l.s.changed.Broadcast()
		}
	}
}

// deferDeparture has d wait for the lingers in its way, and reports whether there are any.
func (s *Session) deferDeparture(d *departure) bool {
	for _, l := range s.locks.lingers {
		if !d.takes(l.lock) {
			continue
		}
		d.deferred = true
		if wanted := l.wanted; wanted != nil {
			l.wanted = nil
			wanted()
		}
	}
	if d.deferred {
		s.changed.Broadcast()
	}
	return d.deferred
}
