package store

import (
	"errors"

	"github.com/dgraph-io/badger/v4"

	"votefs/store/record"
	"votefs/store/span"
)

// badgerView iterates over all versions of each key and picks the newest itself. Left to do that,
// badger would step through every old version of a busy key, and run past the end of the range for
// as long as it found deleted ones.
type badgerView struct {
	txn               *badger.Txn
	forward, backward *badger.Iterator // kept, because they are costly to make
}

// stepsBeforeSeek is how many old versions are stepped over before a seek is the cheaper way.
const stepsBeforeSeek = 4

func (d *badgerDisk) View() View { return &badgerView{txn: d.db.NewTransaction(false)} }

func (v *badgerView) Ascend(r span.Range, since uint64, visit func(string, []byte) bool) error {
	it := v.forward
	if since != 0 {
		it = v.txn.NewIterator(badger.IteratorOptions{AllVersions: true, SinceTs: since, Prefix: []byte(r.Lo[:1])})
		defer it.Close()
	} else if it == nil {
		it = v.txn.NewIterator(badger.IteratorOptions{AllVersions: true})
		v.forward = it
	}
	for it.Seek([]byte(r.Lo)); it.Valid() && string(it.Item().Key()) < r.Hi; {
		item := it.Item()
		key, more := string(item.Key()), true
		if !item.IsDeletedOrExpired() {
			if err := item.Value(func(value []byte) error {
				more = visit(key, value)
				return nil
			}); err != nil || !more {
				return err
			}
		}
		for steps := 0; it.Valid() && string(it.Item().Key()) == key; steps++ {
			if steps < stepsBeforeSeek {
				it.Next()
			} else {
				it.Seek([]byte(span.After(key)))
			}
		}
	}
	return nil
}

func (v *badgerView) Last(r span.Range) (string, []byte, error) {
	if v.backward == nil {
		v.backward = v.txn.NewIterator(badger.IteratorOptions{AllVersions: true, Reverse: true})
	}
	it := v.backward
	for it.Seek([]byte(r.Hi)); it.Valid() && string(it.Item().Key()) >= r.Lo; {
		// Going backwards, the versions of a key come oldest first.
		key, live, steps := string(it.Item().Key()), false, 0
		for ; it.Valid() && string(it.Item().Key()) == key; steps++ {
			if steps == stepsBeforeSeek {
				live = true // as far as is known
				it.Seek(justBelow(key))
				break
			}
			live = !it.Item().IsDeletedOrExpired()
			it.Next()
		}
		if !live || key == r.Hi {
			continue
		}
		item, err := v.txn.Get([]byte(key))
		if err == nil {
			value, err := valueOf(item)
			return key, value, err
		} else if !errors.Is(err, badger.ErrKeyNotFound) {
			return "", nil, err
		}
	}
	return "", nil, nil
}

// justBelow returns a key below key, and at or above every other stored key that is.
func justBelow(key string) []byte {
	below := []byte(key)
	last := len(below) - 1
	if below[last] == 0 {
		return below[:last]
	}
	below[last]--
	for len(below) <= len(entrySpace)+record.MaxKeyBytes {
		below = append(below, 0xff)
	}
	return below
}

func (v *badgerView) Close() {
	for _, it := range []*badger.Iterator{v.forward, v.backward} {
		if it != nil {
			it.Close()
		}
	}
	v.txn.Discard()
}
