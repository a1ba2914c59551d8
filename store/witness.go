// The witnesses of Voting with Witnesses, sections 3.1, 3.2 and 3.4.3.
//
// Invariant: a witness has the map as a copy does, and wants every payload but fetches none. So to become a copy it need
// only start fetching.

package store

import (
	"votefs/store/base/span"
	"votefs/store/record"
)

// SetWitness says whether the store is to do without payloads.
func (s *Store) SetWitness(witness bool) error {
	return s.locked(func() {
		if s.prefix.Witness != witness {
			s.prefix.Witness, s.prefix.Shed = witness, false
		}
	})
}

// Shed drops a witness's payloads for one page of entries, starting at the key from. It returns where
// the next page starts, which is above record.High after the last or if the store is not a witness.
func (s *Store) Shed(from string) (next string, err error) {
	next = aboveHigh
	err = s.locked(func() {
		if !s.prefix.Witness {
			return
		}
		if from == record.Low {
			s.payloads.shedding = len(s.payloads.carried) == 0
		}
		var page []*record.Entry
		s.entries.ascend(span.Range{Lo: from, Hi: aboveHigh}, func(e *record.Entry) bool {
			page = append(page, e)
			if len(page) == maxPageEntries/8 {
				next = span.After(e.Key)
			}
			return next == aboveHigh
		})
		for _, e := range page {
			for _, ref := range e.Payloads {
				if s.payloads.carried[ref.Id] == 0 && !s.buffer.exists(wantSpace+ref.Id) {
					s.buffer.delete(payloadSpace + ref.Id)
					s.payloads.want(ref)
				}
			}
		}
		s.prefix.Shed = s.payloads.shedding && next == aboveHigh
	})
	return next, err
}
