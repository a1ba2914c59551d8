// Updating in the background: Weighted Voting for Replicated Data, section 4.9.
//
// Invariant: a store that merges every page of another's changes since a version has all that the other had above it.

package store

import (
	"fmt"

	"votefs/store/base/span"
	"votefs/store/record"
)

// maxPageEntries bounds the work that one call to Changes does.
const maxPageEntries = 4096

// Changes returns a page of the facts newer than since, starting at the key from. The next page
// starts at next, which is above record.High after the last. Its cost follows what has changed,
// because data written before the newest mark at or below since is not read.
func (s *Store) Changes(since uint64, from string) (facts *record.Facts, next string, err error) {
	var stamp uint64
	if err := s.locked(func() {
		for _, m := range s.prefix.Marks {
			if m.Highest <= since {
				stamp = m.Stamp
			}
		}
	}); err != nil {
		return nil, "", err
	}
	err = s.synced(func(v View) error {
		facts, next, err = changesIn(v, since, stamp, from)
		return err
	})
	return facts, next, err
}

func changesIn(v View, since, stamp uint64, from string) (*record.Facts, string, error) {
	var page []*record.Entry
	next, bytes := aboveHigh, 0
	err := ascendRecords(v, onDisk(span.Range{Lo: from, Hi: aboveHigh}), stamp, func(e *record.Entry) bool {
		page = append(page, e)
		bytes += e.Weight()
		if len(page) < maxPageEntries && bytes < maxPageBytes {
			return true
		}
		next = span.After(e.Key)
		return false
	})
	if err != nil {
		return nil, "", err
	}
	facts := &record.Facts{}
	add := func(e *record.Entry) {
		if n := len(facts.Entries); n == 0 || facts.Entries[n-1].Key != e.Key {
			facts.Entries = append(facts.Entries, e)
		}
	}
	bytes = 0
	for i, e := range page {
		if e.Gap > since {
			var low *record.Entry
			if stamp == 0 && i > 0 {
				low = page[i-1]
			} else {
				low, err = lastEntry(v, span.Range{Hi: e.Key})
			}
			if err != nil {
				return nil, "", err
			} else if low == nil {
				return nil, "", fmt.Errorf("%w: no entry below %q", ErrCorrupt, e.Key)
			}
			add(low)
			bytes += low.Weight()
			facts.Gaps = append(facts.Gaps, &record.Gap{Low: low.Key, High: e.Key, Version: e.Gap})
		}
		if e.Gap > since || e.Version > since {
			add(e)
		}
		if bytes > maxPageBytes {
			return facts, span.After(e.Key), nil
		}
	}
	return facts, next, nil
}

// Repaired records that the map has been given every fact up to version.
func (s *Store) Repaired(version uint64) error {
	return s.locked(func() {
		p := s.prefix
		p.Complete = max(p.Complete, version)
		if p.Complete >= p.Unbroken {
			p.Complete = p.Point.GetVersion()
		}
	})
}
