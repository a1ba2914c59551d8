package session

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"time"

	"votefs/store/base/span"
	"votefs/store/record"
)

// conditions say when a pending transaction may still commit after its session has been broken.
type conditions struct {
	seen       []observation
	guards     []guard
	inLockTerm bool
	optional   bool
	deadline   time.Duration // if not 0, it is not sent after this time
}

func (t *conditions) overdue(now time.Duration) bool { return t.deadline != 0 && now > t.deadline }

// A guard is a key that no other session may have touched, even to put back what was there.
type guard struct{ key, alsoWritten string }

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
		if s.leaseUntil <= s.node.Now() {
			r.unpin()
		}
		err := s.wait(s.ctx, func() bool { return s.leaseUntil > s.node.Now() })
		if err == nil && pass > 1 && !r.pinnedAll {
			// Others keep taking some of the locks back, so have them all at once. They must stay from one
			// pass to the next, since what was read under a lock goes with it.
			err = r.pinAll(checked)
		}
		if err == nil && s.leaseUntil <= s.node.Now() {
			continue
		}
		var valid []*pending
		if r.waited = false; err == nil {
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
	r.s.unpin(r.pin)
	r.pin, r.pinnedAll = nil, false
}

// pass checks the transactions in order, and gets what that takes. Its verdict counts only if it has
// not had to wait. checked are those whose locks it needed.
func (r *review) pass() (valid, checked []*pending, err error) {
	var earlier cache // the writes of the valid ones
	for _, p := range r.s.replay {
		ok := false
		if err := r.attempt(func(tx *Tx) { ok = !r.void(p) && r.stillValid(p, tx, &earlier) }); err != nil {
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
	generation := s.generation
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
			err = s.fill(s.ctx, *tx.miss)
			if _, known := s.cache.entries.Known().Find(tx.miss.keys.Lo); !known {
				r.unpin() // others need not wait for data that cannot be had
			}
		}
		if err == nil && (s.generation != generation || s.leaseUntil <= s.node.Now()) {
			err = errLapsed
		}
		if err != nil {
			return err
		}
	}
}

func (r *review) acquire(locks []lock) error {
	r.unpin()
	p, denied, err := r.s.acquire(r.s.ctx, locks)
	if r.pin = p; !denied.Empty() {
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
	return p.inLockTerm && r.s.expired || p.overdue(r.s.node.Now()) || slices.ContainsFunc(p.locks, func(l lock) bool {
		return l.write && slices.ContainsFunc(r.refused, l.need.Overlaps)
	})
}

// stillValid reports whether all that p read is as it was. earlier has the writes that p may have seen and
// that the map lacks.
func (r *review) stillValid(p *pending, tx *Tx, earlier *cache) bool {
	for _, l := range p.locks {
		tx.need(l.need, l.write)
	}
	return !slices.ContainsFunc(p.seen, func(o observation) bool { return !r.unchanged(o, tx, earlier) }) &&
		!slices.ContainsFunc(p.guards, func(g guard) bool { return !r.untouched(g, tx) })
}

func (r *review) unchanged(o observation, tx *Tx, earlier *cache) bool {
	rest, ok := o.entries, true
	match := func(e *record.Entry) bool {
		if ok = len(rest) > 0 && e.Version <= r.s.intact && same(e, rest[0]); ok {
			rest = rest[1:]
		}
		return ok
	}
	for piece, own := range earlier.entries.Known().Split(o.keys) {
		if own {
			earlier.entries.Ascend(piece, func(_ string, e *record.Entry) bool { return match(e) })
		} else {
			tx.read(piece, len(rest)+1, match)
		}
		if !ok {
			return false
		}
	}
	return len(rest) == 0
}

// untouched reports whether no other session has written g's key. An absent key has the version of its
// gap, which the removal of a neighbour raises too. alsoWritten can tell those two cases apart.
func (r *review) untouched(g guard, tx *Tx) bool {
	newer := func(key string) (found, newer bool) {
		tx.read(span.Key(key), 1, func(e *record.Entry) bool {
			found, newer = true, e.Version > r.s.intact
			return false
		})
		return found, newer
	}
	if found, changed := newer(g.key); found {
		return !changed
	}
	if _, erased := r.s.cache.watch.keys.Find(g.key); !erased {
		return true
	}
	if g.alsoWritten == "" {
		return false
	}
	_, changed := newer(g.alsoWritten)
	return !changed
}

func same(a, b *record.Entry) bool {
	return a.Key == b.Key && bytes.Equal(a.Value, b.Value) &&
		slices.EqualFunc(a.Payloads, b.Payloads, func(a, b *Ref) bool { return a.Id == b.Id })
}
