package store

import (
	"errors"
	"hash/maphash"
	"maps"
	"strings"

	"votefs/store/base/span"
	"votefs/store/record"
)

const (
	maxDroppedPayloads = 64 << 10
	keysPerPause       = 4096
)

var everyKey = span.Range{Lo: record.Low, Hi: aboveHigh}

// Audit is what is wrong with a store's account of its payloads.
type Audit struct {
	Unowned    uint64 // present or wanted, and named by no entry or intent
	Dropped    uint64
	Miscounted bool // the count of wanted payloads was wrong, and has been put right
}

// A filter is a Bloom filter, of the payloads that are named: a payload does not say who owns it. What the
// filter lacks is certainly unowned. What it holds by chance is found by a later audit, with another seed.
type filter struct {
	seed  maphash.Seed
	words []uint64
}

func newFilter(expected uint64) filter {
	const minWords, maxWords = 1 << 10, 4 << 20
	return filter{maphash.MakeSeed(), make([]uint64, min(minWords+expected/2, maxWords))}
}

// bits returns the word that stands for id, and its bits in that.
func (f filter) bits(id string) (word *uint64, mask uint64) {
	h := maphash.String(f.seed, id)
	for range 6 {
		mask, h = mask|1<<(h%64), h/64
	}
	return &f.words[h%uint64(len(f.words))], mask
}

func (f filter) add(id string) {
	word, mask := f.bits(id)
	*word |= mask
}

func (f filter) has(id string) bool {
	word, mask := f.bits(id)
	return *word&mask == mask
}

// An auditor reads one snapshot.
type auditor struct {
	view    View
	pause   func() error
	visited int
	err     error // of a pause
}

// Audit finds the payloads that have no owner, and corrects the count of wanted ones. With drop it deletes
// the former, so the caller must know that the store has lost no entry. It calls pause now and then, and
// stops if that fails.
func (s *Store) Audit(drop bool, pause func() error) (audit Audit, err error) {
	var stamp uint64
	if err := s.locked(func() { stamp = s.disk.Stamp() }); err != nil {
		return audit, err
	}
	unowned := map[string]bool{}
	var miscounted bool
	err = s.synced(func(v View) error {
		prefix, err := prefixIn(v)
		if err != nil {
			return err
		}
		// The owner of a payload may lie in a hole.
		drop = drop && whole(prefix)
		// Close waits for this snapshot, so each pause also asks whether the store is still open.
		a := &auditor{view: v, pause: func() error { return errors.Join(pause(), s.locked(func() {})) }}
		var present, wanted uint64
		if err := a.eachID(func(string) { present++ }, func(string) { wanted++ }); err != nil {
			return err
		}
		miscounted = wanted != prefix.Wanted
		named, err := a.names(present + wanted)
		if err != nil {
			return err
		}
		note := func(id string) {
			if named.has(id) || unowned[id] {
				return
			}
			audit.Unowned++
			if drop && len(unowned) < maxDroppedPayloads {
				unowned[id] = true
			}
		}
		return a.eachID(note, note)
	})
	if err == nil && miscounted {
		audit.Miscounted, err = s.recountWanted()
	}
	if err == nil && len(unowned) > 0 {
		audit.Dropped, err = s.dropStrays(unowned, stamp)
	}
	if err == nil {
		_, err = s.Sync()
	}
	return audit, err
}

// proceed counts a key, pauses if that is due, and reports whether the audit may go on.
func (a *auditor) proceed() bool {
	a.visited++
	if a.err == nil && a.visited%keysPerPause == 0 {
		a.err = a.pause()
	}
	return a.err == nil
}

// eachID visits the payloads that are present, and then those that are wanted.
func (a *auditor) eachID(present, wanted func(id string)) error {
	err := errors.Join(a.view.Keys(space(payloadSpace), func(key string) bool {
		present(key[len(payloadSpace):])
		return a.proceed()
	}), ascendRecords(a.view, space(wantSpace), 0, func(ref *record.Ref) bool {
		wanted(ref.Id)
		return a.proceed()
	}))
	return errors.Join(err, a.err)
}

// names returns a filter of the payloads that any record names.
func (a *auditor) names(expected uint64) (filter, error) {
	named := newFilter(expected)
	err := errors.Join(ascendRecords(a.view, space(entrySpace), 0, func(e *record.Entry) bool {
		for _, ref := range e.Payloads {
			named.add(ref.GetId())
		}
		return a.proceed()
	}), ascendRecords(a.view, space(intentSpace), 0, func(b *record.Batch) bool {
		for _, fresh := range b.Fresh {
			named.add(fresh.GetRef().GetId())
		}
		return a.proceed()
	}), ascendRecords(a.view, space(doomedSpace), 0, func(d *record.Doomed) bool {
		named.add(d.Id)
		return a.proceed()
	}), ascendRecords(a.view, space(voidSpace), 0, func(o *record.Owned) bool {
		named.add(o.GetRef().GetId())
		return a.proceed()
	}))
	return named, errors.Join(err, a.err)
}

// recountWanted counts with the store locked, so that two audits cannot both apply one correction.
func (s *Store) recountWanted() (wrong bool, err error) {
	err = s.locked(func() {
		var wanted uint64
		s.buffer.fail(s.buffer.snapshot().Ascend(space(wantSpace), 0, func(key string, _ []byte) bool {
			if _, changed := s.buffer.unwritten(key); !changed {
				wanted++
			}
			return true
		}))
		unwritten := map[string]pendingWrite{}
		maps.Copy(unwritten, s.buffer.flushing)
		maps.Copy(unwritten, s.buffer.dirty)
		for key, w := range unwritten {
			if strings.HasPrefix(key, wantSpace) && w.record != nil {
				wanted++
			}
		}
		wrong, s.prefix.Wanted = s.prefix.Wanted != wanted, wanted
	})
	return wrong, err
}

// dropStrays deletes the payloads that had no owner at stamp, but for those that have found one since.
func (s *Store) dropStrays(ids map[string]bool, stamp uint64) (dropped uint64, err error) {
	spare := func(e *record.Entry) bool {
		for _, ref := range e.GetPayloads() {
			delete(ids, ref.Id)
		}
		return true
	}
	if err := s.synced(func(v View) error { return ascendRecords(v, onDisk(everyKey), stamp, spare) }); err != nil {
		return 0, err
	}
	err = s.locked(func() {
		s.entries.window.Ascend(everyKey, func(_ string, e *record.Entry) bool { return spare(e) })
		for id := range ids {
			if s.payloads.carried[id] == 0 && !s.buffer.exists(voidSpace+id) {
				s.payloads.drop(id)
				s.buffer.delete(sharingSpace + id)
				dropped++
			}
		}
	})
	return dropped, err
}
