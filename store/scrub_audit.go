package store

import (
	"errors"
	"hash/maphash"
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
	named   filter
}

// Audit finds the payloads that have no owner, and corrects the count of wanted ones. With drop it deletes
// the former, so the caller must know that the store has lost no entry. It calls pause now and then, and
// stops if that fails.
func (s *Store) Audit(drop bool, pause func() error) (audit Audit, err error) {
	var stamp uint64
	if err := s.locked(func() error {
		stamp = s.disk.Stamp()
		return nil
	}); err != nil {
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
		drop = drop && prefix.Complete >= prefix.Point.GetVersion()
		// Close waits for this snapshot, so each pause also asks whether the store is still open.
		a := &auditor{view: v, pause: func() error {
			return errors.Join(pause(), s.locked(func() error { return nil }))
		}}
		var present, wanted uint64
		if err := errors.Join(a.ids(payloadSpace, func(string) { present++ }), a.ids(wantSpace, func(string) { wanted++ })); err != nil {
			return err
		}
		miscounted = wanted != prefix.Wanted
		if err := a.gatherNames(present + wanted); err != nil {
			return err
		}
		note := func(id string) {
			if a.named.has(id) || unowned[id] {
				return
			}
			if audit.Unowned++; drop && len(unowned) < maxDroppedPayloads {
				unowned[id] = true
			}
		}
		return errors.Join(a.ids(payloadSpace, note), a.ids(wantSpace, note))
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

// each visits the records of one space, until visit fails.
func (a *auditor) each(first string, visit func(key string, value []byte) error) (result error) {
	err := a.view.Ascend(space(first), 0, func(key string, value []byte) bool {
		result = errors.Join(visit(key, value), a.pace())
		return result == nil
	})
	return errors.Join(err, result)
}

func (a *auditor) pace() error {
	if a.visited++; a.visited%keysPerPause != 0 {
		return nil
	}
	return a.pause()
}

func (a *auditor) ids(first string, visit func(id string)) (result error) {
	if first == wantSpace {
		return a.each(first, func(key string, value []byte) error {
			visit(key[len(first):])
			return unseal(key, value, &record.Ref{})
		})
	}
	err := a.view.Keys(space(first), func(key string) bool {
		visit(key[len(first):])
		result = a.pace()
		return result == nil
	})
	return errors.Join(err, result)
}

// gatherNames fills the filter from every record that can name a payload.
func (a *auditor) gatherNames(expected uint64) error {
	a.named = newFilter(expected)
	add := func(ref *record.Ref) { a.named.add(ref.GetId()) }
	err := a.each(entrySpace, func(key string, value []byte) error {
		e := &record.Entry{}
		err := unseal(key, value, e)
		for _, ref := range e.Payloads {
			add(ref)
		}
		return err
	})
	if err != nil {
		return err
	}
	return errors.Join(a.each(intentSpace, func(key string, value []byte) error {
		b := &record.Batch{}
		err := unseal(key, value, b)
		for _, fresh := range b.Fresh {
			add(fresh.Ref)
		}
		return err
	}), a.each(voidSpace, func(key string, value []byte) error {
		o := &record.Owned{}
		err := unseal(key, value, o)
		add(o.Ref)
		return err
	}))
}

// recountWanted counts with the store locked, so that two audits cannot both apply one correction.
func (s *Store) recountWanted() (wrong bool, err error) {
	err = s.locked(func() error {
		var wanted uint64
		s.fail(s.snapshot().Ascend(space(wantSpace), 0, func(key string, _ []byte) bool {
			if _, changed := s.unwritten(key); !changed {
				wanted++
			}
			return true
		}))
		unwritten := map[string]bool{}
		for _, changes := range []map[string]pendingWrite{s.flushing, s.dirty} {
			for key := range changes {
				if strings.HasPrefix(key, wantSpace) && s.exists(key) {
					unwritten[key] = true
				}
			}
		}
		wanted += uint64(len(unwritten))
		wrong, s.prefix.Wanted = s.prefix.Wanted != wanted, wanted
		return nil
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
	if err := s.synced(func(v View) error { return ascendEntries(v, everyKey, stamp, spare) }); err != nil {
		return 0, err
	}
	err = s.locked(func() error {
		s.window.Ascend(everyKey, func(_ string, e *record.Entry) bool { return spare(e) })
		for id := range ids {
			if s.carried[id] == 0 && !s.exists(voidSpace+id) {
				s.dirty[payloadSpace+id] = pendingWrite{}
				s.unwant(id)
				dropped++
			}
		}
		return nil
	})
	return dropped, err
}
