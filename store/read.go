// The reads of one representative in A Weighted Voting Algorithm for Replicated Directories, section 4.1.
//
// Invariant: each answer is of the map at one moment, and with gaps it gives a version for every key that it covers.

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
	err = s.locked(func() {
		next = keys.Hi
		bytes := 0
		s.entries.ascend(keys, func(e *record.Entry) bool {
			entries = append(entries, e)
			bytes += e.Weight()
			if len(entries) < limit && bytes < maxPageBytes {
				return true
			}
			next = span.After(e.Key)
			return false
		})
		if gaps && (len(entries) == 0 || span.After(entries[len(entries)-1].Key) != next) {
			if beyond := s.entries.ceiling(next); beyond != nil {
				entries = append(entries, beyond)
			}
		}
	})
	return entries, next, err
}

// Neighbour is DirRepPredecessor and DirRepSuccessor. It returns the last entry below key or, if up,
// the first at or above it. With gaps, it also returns the version of the gap between those two.
func (s *Store) Neighbour(key string, up, gaps bool) (e *record.Entry, gap uint64, err error) {
	err = s.lockedErr(func() error {
		e = s.entries.step(key, up)
		if e == nil {
			return fmt.Errorf("key %q lies outside the map", key)
		}
		gap = e.Gap
		if gaps && !up {
			gap = s.entries.ceiling(key).GetGap()
		}
		return nil
	})
	return e, gap, err
}

// Superseder is DirRepSuperseder. Going the way of Neighbour, it returns the first entry that is
// newer than gap or has the key end, or nil if there is none as far as end.
func (s *Store) Superseder(key string, up bool, gap uint64, end string) (found *record.Entry, err error) {
	err = s.locked(func() {
		for {
			e := s.entries.step(key, up)
			if e == nil || up && e.Key > end || !up && e.Key < end {
				return
			}
			if e.Version > gap || e.Key == end {
				found = e
				return
			}
			key = e.Key
			if up {
				key = span.After(key)
			}
		}
	})
	return found, err
}
