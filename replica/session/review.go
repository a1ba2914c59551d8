// A verdict on a broken session's transactions counts only from a pass that had a lease and every lock and entry that it
// asked for, without once releasing the mutex. So all are judged against one state of the map, which their locks keep.

package session

import (
	"errors"
	"maps"
	"slices"

	"votefs/store/base/span"
)

// A review decides which of a broken session's transactions commit: those before the first that
// conflicts, so that to other sessions the break looks like a crash. All are checked before any is sent,
// since the session's own commits would raise the versions that the later ones are checked by.
type review struct {
	s         *Session
	pin       *pin
	pinnedAll bool         // pin is from pinAll
	refused   []span.Range // keys that another session has come to hold
	waited    bool         // the mutex has been released during this pass
}

// errLapsed says that a pass cannot go on, because the session has been broken again or has no lease.
var errLapsed = errors.New("the session's lease has lapsed")

// decide returns the transactions that may commit. The session has all their locks, and those of its
// holds, for as long as the caller keeps the mutex.
func (r *review) decide() ([]*pending, error) {
	s := r.s
	defer r.unpin()
	var checked []*pending
	for pass := 0; ; pass++ {
		if !s.lease.valid() {
			r.unpin()
		}
		err := s.waitLocked(s.ctx, func() bool { return s.lease.valid() })
		if err == nil && pass > 1 && !r.pinnedAll {
			// Others keep taking some of the locks back, so have them all at once. They must stay from one
			// pass to the next, since what was read under a lock goes with it.
			err = r.pinAll(checked)
		}
		if err == nil && !s.lease.valid() {
			continue
		}
		var valid []*pending
		r.waited = false
		if err == nil {
			valid, checked, err = r.pass()
		}
		switch {
		case err == nil && !r.waited:
			return valid, nil
		case err != nil && !errors.Is(err, errLapsed):
			return nil, err
		}
	}
}

func (r *review) unpin() {
	r.s.unpinLocked(r.pin)
	r.pin, r.pinnedAll = nil, false
}

// pass checks the transactions in order, and gets what that takes. Its verdict counts only if it has
// not had to wait. checked are those whose locks it needed.
func (r *review) pass() (valid, checked []*pending, err error) {
	var earlier cache
	for _, p := range r.s.recovery.replay {
		ok := false
		err := r.attempt(func(tx *Tx) {
			ok = !r.void(p) && validator{r.s.recovery.intact, &r.s.cache.watch.keys, &earlier}.stillValid(p, tx)
		})
		if err != nil {
			return nil, checked, err
		}
		if !r.void(p) {
			checked = append(checked, p)
		}
		if ok {
			valid = append(valid, p)
			earlier.apply(p.txn)
		} else if !p.optional {
			break
		}
	}
	for _, key := range r.heldKeys() {
		if err := r.attempt(func(tx *Tx) { tx.need(span.Key(key), false) }); err != nil {
			return nil, checked, err
		}
	}
	return valid, checked, nil
}

func (r *review) heldKeys() []string { return slices.Sorted(maps.Keys(r.s.locks.holds)) }

// attempt runs check until it has had every lock and entry that it asks for.
func (r *review) attempt(check func(*Tx)) error {
	s := r.s
	generation := s.id.generation
	for {
		tx := &Tx{s: s, cache: &s.cache, pin: r.pin}
		check(tx)
		s.locks.touch(s.node.Now(), tx.locks)
		if !tx.unlocked && !tx.missed {
			return nil
		}
		r.waited = true
		var err error
		if tx.unlocked {
			err = r.acquire(tx.locks)
		} else {
			err = s.fillLocked(s.ctx, *tx.miss)
			if !s.cache.knows(tx.miss.keys.Lo) {
				r.unpin() // others need not wait for data that cannot be had
			}
		}
		if err == nil && (s.id.generation != generation || !s.lease.valid()) {
			err = errLapsed
		}
		if err != nil {
			return err
		}
	}
}

func (r *review) acquire(locks []lock) error {
	r.unpin()
	p, denied, err := r.s.acquireLocked(r.s.ctx, locks, false)
	r.pin = p
	if !denied.Empty() {
		r.refused = append(r.refused, denied)
	}
	return err
}

// pinAll makes one attempt to get and pin the locks of the transactions and of the holds.
func (r *review) pinAll(txns []*pending) error {
	var read, write span.Set
	for _, p := range txns {
		for _, o := range p.seen {
			need, _ := r.s.options.Grain(o.keys)
			read.Add(need)
		}
		for _, l := range p.locks {
			if l.write {
				write.Add(l.need)
			} else {
				read.Add(l.need)
			}
		}
	}
	for _, key := range r.heldKeys() {
		need, _ := r.s.options.Grain(span.Key(key))
		read.Add(need)
	}
	var locks []lock
	for keys := range read.All() {
		locks = append(locks, lock{need: keys, want: keys})
	}
	for keys := range write.All() {
		locks = append(locks, lock{need: keys, want: keys, write: true})
	}
	err := r.acquire(locks)
	r.pinnedAll = r.pin != nil
	return err
}

// void reports whether p is lost whatever the map holds.
func (r *review) void(p *pending) bool {
	return p.inLockTerm && r.s.recovery.expired || p.overdue(r.s.node.Now()) || slices.ContainsFunc(p.locks, func(l lock) bool {
		return l.write && slices.ContainsFunc(r.refused, l.need.Overlaps)
	})
}
