package store

import (
	"fmt"

	"votefs/store/base/span"
	"votefs/store/record"
)

// The map is the window where that knows the keys, and the disk elsewhere. Every unwritten change
// lies in the window, so a write in progress never disturbs what is read from the disk.

var aboveHigh = span.After(record.High)

func (s *Store) set(e *record.Entry) {
	s.window.Put(e.Key, e)
	s.dirty[entrySpace+e.Key] = pendingWrite{record: e}
}

func (s *Store) get(key string) *record.Entry {
	if e, known := s.window.Get(key); known {
		return e
	}
	if e := (&record.Entry{}); s.read(entrySpace+key, e) {
		return e
	}
	return nil
}

func (s *Store) snapshot() View {
	if s.view == nil {
		s.view = s.disk.View()
	}
	return s.view
}

func (s *Store) ascend(keys span.Range, visit func(*record.Entry) bool) {
	more := true
	for piece, known := range s.window.Known().Split(keys) {
		if known {
			more = s.window.Ascend(piece, func(_ string, e *record.Entry) bool { return visit(e) })
		} else {
			s.fail(ascendEntries(s.snapshot(), piece, 0, func(e *record.Entry) bool {
				more = visit(e)
				return more
			}))
		}
		if !more || s.failure != nil {
			return
		}
	}
}

// ceiling returns the first entry at or above key.
func (s *Store) ceiling(key string) (first *record.Entry) {
	s.ascend(span.Range{Lo: key, Hi: aboveHigh}, func(e *record.Entry) bool {
		first = e
		return false
	})
	return first
}

// below returns the last entry below key.
func (s *Store) below(key string) *record.Entry {
	for key > record.Low && s.failure == nil {
		e, unknown := s.window.Below(key)
		if e == nil {
			var err error
			e, err = lastEntry(s.snapshot(), unknown)
			s.fail(err)
		}
		if e != nil {
			return e
		}
		key = unknown.Lo
	}
	return nil
}

func ascendEntries(v View, keys span.Range, since uint64, visit func(*record.Entry) bool) error {
	var damage error
	err := v.Ascend(onDisk(keys), since, func(key string, value []byte) bool {
		e := &record.Entry{}
		damage = unseal(key, value, e)
		return damage == nil && visit(e)
	})
	if err != nil {
		return fmt.Errorf("reading %v: %w", keys, err)
	}
	return damage
}

func lastEntry(v View, keys span.Range) (*record.Entry, error) {
	key, value, err := v.Last(onDisk(keys))
	if err != nil || value == nil {
		return nil, err
	}
	e := &record.Entry{}
	if err := unseal(key, value, e); err != nil {
		return nil, err
	}
	return e, nil
}
