package store

import (
	"votefs/store/base/span"
	"votefs/store/record"
)

// A witness is a store that wants every payload and fetches none. To become a copy it need only
// start fetching.

// SetWitness says whether the store is to do without payloads.
func (s *Store) SetWitness(witness bool) error {
	return s.locked(func() error {
		if s.prefix.Witness != witness {
			s.prefix.Witness, s.prefix.Shed = witness, false
		}
		return nil
	})
}

// Shed drops a witness's payloads for one page of entries, starting at the key from. It returns where
// the next page starts, which is above record.High after the last or if the store is not a witness.
func (s *Store) Shed(from string) (next string, err error) {
	next = aboveHigh
	err = s.locked(func() error {
		if !s.prefix.Witness {
			return nil
		}
		if from == record.Low {
			s.shedding = len(s.carried) == 0
		}
		var page []*record.Entry
		s.ascend(span.Range{Lo: from, Hi: aboveHigh}, func(e *record.Entry) bool {
			if page = append(page, e); len(page) == maxPageEntries/8 {
				next = span.After(e.Key)
			}
			return next == aboveHigh
		})
		for _, e := range page {
			for _, ref := range e.Payloads {
				if s.carried[ref.Id] == 0 && !s.exists(wantSpace+ref.Id) {
					s.dirty[payloadSpace+ref.Id] = pendingWrite{}
					s.want(ref)
				}
			}
		}
		s.prefix.Shed = s.shedding && next == aboveHigh
		return nil
	})
	return next, err
}
