// A transaction of a broken session may commit only if no other session has written what it read. Versions decide
// that, since an equal value proves nothing: a lock file may have come and gone (replicated directories 3, versions on gaps).

package session

import (
	"bytes"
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

// A validator compares what transactions once read with what a Tx finds now.
type validator struct {
	intact  uint64    // up to this version, no other session wrote what they had locked
	erased  *span.Set // absent keys that may have had an entry since
	earlier *cache    // the writes of the valid transactions so far, which later ones may have seen and the map lacks
}

// stillValid reports whether all that p read is as it was.
func (v validator) stillValid(p *pending, tx *Tx) bool {
	for _, l := range p.locks {
		tx.need(l.need, l.write)
	}
	return !slices.ContainsFunc(p.seen, func(o observation) bool { return !v.unchanged(o, tx) }) &&
		!slices.ContainsFunc(p.guards, func(g guard) bool { return !v.untouched(g, tx) })
}

func (v validator) unchanged(o observation, tx *Tx) bool {
	rest, ok := o.entries, true
	match := func(e *record.Entry) bool {
		ok = len(rest) > 0 && e.Version <= v.intact && same(e, rest[0])
		if ok {
			rest = rest[1:]
		}
		return ok
	}
	for piece, own := range v.earlier.entries.Known().Split(o.keys) {
		if own {
			v.earlier.entries.Ascend(piece, func(_ string, e *record.Entry) bool { return match(e) })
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
func (v validator) untouched(g guard, tx *Tx) bool {
	newer := func(key string) (found, newer bool) {
		tx.read(span.Key(key), 1, func(e *record.Entry) bool {
			found, newer = true, e.Version > v.intact
			return false
		})
		return found, newer
	}
	if found, changed := newer(g.key); found {
		return !changed
	}
	if _, erased := v.erased.Find(g.key); !erased {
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
