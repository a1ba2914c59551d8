package store

import (
	"votefs/store/base/span"
	"votefs/store/record"
)

// Merge adds committed facts to the map. For each key, the higher version wins.
func (s *Store) Merge(facts *record.Facts) error {
	return s.locked(func() error {
		s.merge(facts)
		return nil
	})
}

func (s *Store) merge(facts *record.Facts) {
	for _, e := range facts.GetEntries() {
		s.insert(e)
		s.prefix.Highest = max(s.prefix.Highest, e.Version)
	}
	for _, g := range facts.GetGaps() {
		s.coalesce(g)
		s.prefix.Highest = max(s.prefix.Highest, g.Version)
	}
}

// insert is DirRepInsert, made safe to repeat and to reorder.
func (s *Store) insert(e *record.Entry) {
	old := s.ceiling(e.Key)
	gap := old.GetGap()
	if old != nil && old.Key != e.Key {
		// Keys often come in order, so the next is likely to fall in the same gap.
		s.window.Clear(span.Range{Lo: e.Key, Hi: old.Key})
		s.window.Put(old.Key, old)
		old = nil
	}
	if old != nil && old.Version >= e.Version || old == nil && gap > e.Version {
		return
	}
	s.set(withGap(e, gap))
	s.transferPayloads(old, e)
}

// coalesce is DirRepCoalesce, made safe to repeat and to reorder: newer entries and gaps stay. An
// end of g can be absent only under a newer gap, so no version is ever stretched over other keys.
func (s *Store) coalesce(g *record.Gap) {
	var found []*record.Entry
	keys := span.Range{Lo: span.After(g.Low), Hi: span.After(g.High)}
	s.ascend(keys, func(e *record.Entry) bool {
		found = append(found, e)
		return true
	})
	s.window.Clear(keys)
	for _, e := range found {
		switch {
		case e.Key != g.High && e.Version < g.Version:
			s.dirty[entrySpace+e.Key] = pendingWrite{}
			s.transferPayloads(e, nil)
		case e.Gap < g.Version:
			s.set(withGap(e, g.Version))
		default:
			s.window.Put(e.Key, e)
		}
	}
}

func withGap(e *record.Entry, gap uint64) *record.Entry {
	return &record.Entry{Key: e.Key, Version: e.Version, Value: e.Value, Payloads: e.Payloads, Gap: gap}
}
