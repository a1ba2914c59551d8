package store

import (
	"fmt"

	"votefs/store/base/span"
	"votefs/store/record"
)

// maxPageBytes bounds one answer, whatever the size of its entries.
const maxPageBytes = 2 << 20

// Scan returns up to limit entries of keys, and the key below which it has returned them all. With
// gaps, a scan that reaches the end adds the entry beyond it, which carries the last gap's version.
func (s *Store) Scan(keys span.Range, limit int, gaps bool) (entries []*record.Entry, next string, err error) {
	err = s.locked(func() error {
		next = keys.Hi
		bytes := 0
		s.ascend(keys, func(e *record.Entry) bool {
			entries = append(entries, e)
			if bytes += e.Weight(); len(entries) < limit && bytes < maxPageBytes {
				return true
			}
			next = span.After(e.Key)
			return false
		})
		if gaps && (len(entries) == 0 || span.After(entries[len(entries)-1].Key) != next) {
			if beyond := s.ceiling(next); beyond != nil {
				entries = append(entries, beyond)
			}
		}
		return nil
	})
	return entries, next, err
}

// Neighbour is DirRepPredecessor and DirRepSuccessor. It returns the last entry below key or, if up,
// the first at or above it. With gaps, it also returns the version of the gap between those two.
func (s *Store) Neighbour(key string, up, gaps bool) (e *record.Entry, gap uint64, err error) {
	err = s.locked(func() error {
		if e = s.step(key, up); e == nil {
			return fmt.Errorf("key %q lies outside the map", key)
		}
		if gap = e.Gap; gaps && !up {
			gap = s.ceiling(key).GetGap()
		}
		return nil
	})
	return e, gap, err
}

// Superseder is DirRepSuperseder. Going the way of Neighbour, it returns the first entry that is
// newer than gap or has the key end, or nil if there is none as far as end.
func (s *Store) Superseder(key string, up bool, gap uint64, end string) (found *record.Entry, err error) {
	err = s.locked(func() error {
		for {
			e := s.step(key, up)
			if e == nil || up && e.Key > end || !up && e.Key < end {
				return nil
			}
			if e.Version > gap || e.Key == end {
				found = e
				return nil
			}
			if key = e.Key; up {
				key = span.After(key)
			}
		}
	})
	return found, err
}

func (s *Store) step(key string, up bool) *record.Entry {
	if up {
		return s.ceiling(key)
	}
	return s.below(key)
}
