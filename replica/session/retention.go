// No recall takes a retained lock until its Retention has ended, and the owner is told once one waits. So, unless the
// session is broken, no other session gets a conflicting lock between the transactions of one piece of work.

package session

import (
	"slices"

	"votefs/store/base/span"
)

// A Retention keeps a lock between transactions, for work that is not finished. Another session's request waits until
// it ends, and the lock stays usable meanwhile.
type Retention struct {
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

// Retain keeps a lock that the transaction has used. It is to be called from a function given to Then. wanted is
// called at most once, under the session's mutex, and must see to it that End follows soon.
func (tx *Tx) Retain(keys span.Range, write bool, wanted func()) *Retention {
	need, _ := tx.s.options.Grain(keys)
	l := &Retention{tx.s, lock{need: need, write: write}, wanted}
	tx.s.locks.retentions = append(tx.s.locks.retentions, l)
	return l
}

// End is Retention.End for a function given to Then.
func (tx *Tx) End(l *Retention) { l.end() }

// End lets the lock go. It may be called again.
func (l *Retention) End() {
	l.s.mu.Lock()
	defer l.s.mu.Unlock()
	l.end()
}

func (l *Retention) end() {
	ls := &l.s.locks
	ls.retentions = slices.DeleteFunc(ls.retentions, func(o *Retention) bool { return o == l })
	for _, h := range ls.handbacks {
		// One whose owner has not been told may never end, so h has to look again.
		if h.deferred && !slices.ContainsFunc(ls.retentions, func(o *Retention) bool { return o.wanted == nil && h.takes(o.lock) }) {
			h.deferred = false
			l.s.changed.Broadcast()
		}
	}
}

// spareRetentions narrows h, as far as its need allows, to keys that are not retained.
func (ls *lockCache) spareRetentions(h *handback) {
	for _, l := range ls.retentions {
		if h.takes(l.lock) {
			h.keys = h.keys.Avoid(h.need, l.lock.need)
		}
	}
}

// deferForRetentions has h wait for the retentions in its way, if there are any.
func (ls *lockCache) deferForRetentions(h *handback) {
	ls.spareRetentions(h) // more may have begun since the recall came
	for _, l := range ls.retentions {
		if !h.takes(l.lock) || !ls.has(l.lock) { // a break takes even retained locks
			continue
		}
		h.deferred = true
		if wanted := l.wanted; wanted != nil {
			l.wanted = nil
			wanted()
		}
	}
}
