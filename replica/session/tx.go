// A run reads only keys whose lock it may use or, with no coordinator, whose fate is decided. Its writes stay in the Tx
// until the run is accepted, so one that has missed or lacks a lock can be dropped and run again.

package session

import (
	"slices"
	"strings"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

// Ref names a payload.
type Ref = record.Ref

// Entry is a key with its value and the payloads that it names. Its slices are never changed.
type Entry struct {
	Key      string
	Value    []byte
	Payloads []*Ref
}

func entryOf(e *record.Entry) Entry { return Entry{e.Key, e.Value, e.Payloads} }

// observation is all the entries that a transaction found in a range, before its own writes.
type observation struct {
	keys    span.Range
	entries []*record.Entry
}

// Tx is one run of a transaction. When it lacks a read lock or data it has missed: from then on its
// reads find nothing, and it will be run again. A missing write lock also means another run, but
// this one goes on, so that all it needs can be asked for at once.
type Tx struct {
	s          *Session
	cache      *cache
	unresolved *span.Set // if it runs without locks, the keys that it cannot read
	pin        *pin
	refused    []span.Range

	locks    []lock
	eager    span.Range
	urgent   bool
	unlocked bool
	missed   bool
	miss     *miss

	conditions
	clears     []span.Range
	puts       []*record.Entry // in key order
	payloads   []*Payload
	holds      []string
	then       []func(lease time.Duration)
	note       any
	expendable bool

	clearedEntries         uint64
	addedBytes, addedFiles int64
	exempt                 bool
}

// need records that the transaction needs a lock on keys, and reports whether it may use it.
func (tx *Tx) need(keys span.Range, write bool) (l lock, usable bool) {
	l.write, l.eager = write, tx.eager.Covers(keys)
	l.need, l.want = tx.s.options.Grain(keys)
	if tx.unresolved != nil {
		usable = write || !tx.unresolved.Overlaps(keys)
	} else {
		usable = tx.s.locks.usable(l, tx.pin)
	}
	tx.unlocked = tx.unlocked || !usable
	if !slices.ContainsFunc(tx.locks, l.within) {
		tx.locks = append(slices.DeleteFunc(tx.locks, func(o lock) bool { return o.within(l) }), l)
	}
	return l, usable
}

// read visits the cached entries of keys until visit returns false, and reports whether the cache
// had all that was visited. The limit is a hint of how many are wanted.
func (tx *Tx) read(keys span.Range, limit int, visit func(*record.Entry) bool) bool {
	if tx.missed {
		return false
	}
	l, usable := tx.need(keys, false)
	if !usable {
		tx.missed = true
		return false
	}
	entries := &tx.cache.entries
	for piece, known := range entries.Known().Split(keys) {
		if !known {
			tx.missed, tx.miss = true, &miss{piece, l.want, limit}
			return false
		}
		if !entries.Ascend(piece, func(_ string, e *record.Entry) bool { return visit(e) }) {
			break
		}
	}
	return true
}

func (tx *Tx) findPut(key string) (int, bool) {
	return slices.BinarySearchFunc(tx.puts, key, func(e *record.Entry, key string) int { return strings.Compare(e.Key, key) })
}

func (tx *Tx) cleared(key string) bool {
	return slices.ContainsFunc(tx.clears, func(r span.Range) bool { return r.Has(key) })
}

// Get returns the entry at key.
func (tx *Tx) Get(key string) (Entry, bool) { return tx.get(key, true) }

// Peek is Get, except that the transaction is not diverted if the entry changes before it commits.
func (tx *Tx) Peek(key string) (Entry, bool) { return tx.get(key, false) }

func (tx *Tx) get(key string, observe bool) (Entry, bool) {
	if i, own := tx.findPut(key); own && !tx.missed {
		return entryOf(tx.puts[i]), true
	}
	o := observation{keys: span.Key(key)}
	if tx.cleared(key) || !tx.read(o.keys, 1, func(e *record.Entry) bool {
		o.entries = []*record.Entry{e}
		return false
	}) {
		return Entry{}, false
	}
	if observe {
		tx.seen = append(tx.seen, o)
	}
	if o.entries == nil {
		return Entry{}, false
	}
	return entryOf(o.entries[0]), true
}

// Scan returns the first entries of keys, at most limit of them.
func (tx *Tx) Scan(keys span.Range, limit int) []Entry {
	if keys.Empty() || limit <= 0 {
		return nil
	}
	var found []Entry
	o := observation{keys: keys}
	if !tx.read(keys, limit, func(e *record.Entry) bool {
		o.entries = append(o.entries, e)
		if _, own := tx.findPut(e.Key); !own && !tx.cleared(e.Key) {
			found = append(found, entryOf(e))
		}
		if len(found) == limit {
			o.keys.Hi = span.After(e.Key)
		}
		return len(found) < limit
	}) {
		return nil
	}
	tx.seen = append(tx.seen, o)
	cached := len(found)
	for _, e := range tx.puts {
		if o.keys.Has(e.Key) {
			found = append(found, entryOf(e))
		}
	}
	if len(found) > cached {
		slices.SortFunc(found, func(a, b Entry) int { return strings.Compare(a.Key, b.Key) })
	}
	return found[:min(len(found), limit)]
}

// Put sets the entry at key. Only what a transaction reads is checked if it has to be replayed, so
// it must read something that changes whenever the key does.
func (tx *Tx) Put(key string, e Entry) {
	tx.Lock(span.Key(key))
	put := &record.Entry{Key: key, Value: e.Value, Payloads: e.Payloads}
	if i, again := tx.findPut(key); again {
		tx.puts[i] = put
	} else {
		tx.puts = slices.Insert(tx.puts, i, put)
	}
}

// Clear deletes all the entries of keys.
func (tx *Tx) Clear(keys span.Range) {
	if !keys.Empty() {
		tx.Lock(keys)
		tx.puts = slices.DeleteFunc(tx.puts, func(e *record.Entry) bool { return keys.Has(e.Key) })
		tx.clears = append(tx.clears, keys)
	}
}

// Clearing says about how many entries the transaction clears, where that may be many.
func (tx *Tx) Clearing(entries uint64) { tx.clearedEntries += entries }

// Locks reports whether the transaction has asked for a write lock on some of keys.
func (tx *Tx) Locks(keys span.Range) bool {
	return slices.ContainsFunc(tx.locks, func(l lock) bool { return l.write && l.need.Overlaps(keys) })
}

// Lock takes the write lock on keys. Calling it before reading them saves a round trip.
func (tx *Tx) Lock(keys span.Range) {
	if !tx.missed && !keys.Empty() {
		tx.need(keys, true)
	}
}

// Expect says that keys, which are about to be read, will probably be written soon after. If their
// lock must be asked for and nobody else is using them, it is then the write lock that is granted.
func (tx *Tx) Expect(keys span.Range) { tx.eager = keys }

// Keep names the keys that the session will use next, in place of any named before. It gives up none
// of them that another session does not need.
func (tx *Tx) Keep(keys span.Range) { tx.s.locks.kept = keys }

// Writable reports whether the write lock on keys is held already.
func (tx *Tx) Writable(keys span.Range) bool {
	need, _ := tx.s.options.Grain(keys)
	return tx.unresolved == nil && tx.s.locks.usable(lock{need: need, write: true}, tx.pin)
}

// Urgent has the transaction's request go before those that wait. It is for one that a Retention waits for, and so perhaps they.
func (tx *Tx) Urgent() { tx.urgent = true }

// Missed reports whether reads have stopped finding things, so that this run does not count.
func (tx *Tx) Missed() bool { return tx.missed }

// Hold keeps a read lock on key, if the transaction succeeds, until a matching Unhold. Nothing but
// Claim may ask for the write lock on a key that can be held.
func (tx *Tx) Hold(key string) {
	if !tx.missed {
		if tx.unresolved == nil {
			tx.need(span.Key(key), false)
		}
		tx.holds = append(tx.holds, key)
	}
}

// Claim takes the write lock on key, unless some session has a Hold on it.
func (tx *Tx) Claim(key string) bool {
	if tx.s.locks.holds[key] > 0 || slices.ContainsFunc(tx.refused, func(r span.Range) bool { return r.Has(key) }) {
		return false
	}
	tx.Lock(span.Key(key))
	return true
}

// Add attaches a payload. One entry is to own it, and that under the same key for all its life. Others may Borrow its Ref
// from an entry that the same transaction has read, or from a snapshot that it uses.
func (tx *Tx) Add(p *Payload) *Ref {
	tx.payloads = append(tx.payloads, p)
	return p.ref
}

// Guard has the transaction diverted if another session writes key before it commits, even if that leaves
// the key absent as it was. Removing the key's neighbour counts as writing it, unless alsoWritten is given and
// has not been written. Whoever writes key must then write alsoWritten too. The transaction must read both.
func (tx *Tx) Guard(key, alsoWritten string) { tx.guards = append(tx.guards, guard{key, alsoWritten}) }

// Assume has the transaction diverted if its session is broken, and key then has another value. It takes no lock.
func (tx *Tx) Assume(key string, value []byte) {
	tx.seen = append(tx.seen, observation{span.Key(key), []*record.Entry{{Key: key, Value: value}}})
}

// Outages counts the times that the session has been broken, or has long been without a lease.
func (tx *Tx) Outages() uint64 { return tx.s.lease.outages }

// UnderLockTerm has the transaction diverted if the session's lock term ends before it commits.
func (tx *Tx) UnderLockTerm() { tx.inLockTerm = true }

// UnderForeignLocks has the transaction diverted unless it commits before any lock term could end whose session has a lease
// now. It is for one that is guarded by another session's advisory locks.
func (tx *Tx) UnderForeignLocks() {
	tx.deadline = tx.s.node.Now() + wire.LockTermTime - wire.LeaseTime - wire.StreamSilence
}

// Optional lets later transactions commit although this one is diverted, unless they read what it wrote.
func (tx *Tx) Optional() { tx.optional = true }

// Noted returns what Note was given.
func (tx *Tx) Noted() any { return tx.note }

// DropThen forgets the calls of Then so far, for a run that is about to fail.
func (tx *Tx) DropThen() { tx.then = nil }

// Era counts the times that the container has been recovered from a lost quorum.
func (tx *Tx) Era() uint64 { return tx.s.point.GetRules().GetEra() }

// Expendable marks housekeeping that the next session would do again, so Close need not wait for a quorum to commit it.
func (tx *Tx) Expendable() { tx.expendable = true }

// Note sets what Change.Note will be if the transaction is diverted.
func (tx *Tx) Note(note any) { tx.note = note }

// Then has f called after the run that counts, even one whose function fails, before any lock can be given up.
// It gets what is left of the session's lease.
func (tx *Tx) Then(f func(lease time.Duration)) { tx.then = append(tx.then, f) }

// Owner is Session.Owner.
func (tx *Tx) Owner() string { return tx.s.id.owner }
