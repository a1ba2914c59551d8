// DirRepInsert and DirRepCoalesce of A Weighted Voting Algorithm for Replicated Directories, section 4.1.
//
// Invariant: every key has a version, that of its entry or of the gap that it lies in, and a merge never lowers it.

package store

import (
	"votefs/store/base/span"
	"votefs/store/record"
)

// Merge adds committed facts to the map. For each key, the higher version wins.
func (s *Store) Merge(facts *record.Facts) error {
	return s.locked(func() { s.entries.merge(facts) })
}

func (m *entryMap) merge(facts *record.Facts) {
	for _, e := range facts.GetEntries() {
		m.insert(e)
		m.prefix.Highest = max(m.prefix.Highest, e.Version)
	}
	for _, g := range facts.GetGaps() {
		m.coalesce(g)
		m.prefix.Highest = max(m.prefix.Highest, g.Version)
	}
	m.payloads.settle()
}

// insert is DirRepInsert, made safe to repeat and to reorder.
func (m *entryMap) insert(e *record.Entry) {
	old := m.ceiling(e.Key)
	gap := old.GetGap()
	if old != nil && old.Key != e.Key {
		// Keys often come in order, so the next is likely to fall in the same gap.
		m.window.Clear(span.Range{Lo: e.Key, Hi: old.Key})
		m.window.Put(old.Key, old)
		old = nil
	}
	if old != nil && old.Version >= e.Version || old == nil && gap > e.Version {
		return
	}
	m.set(withGap(e, gap))
	m.payloads.transfer(old, e)
}

// coalesce is DirRepCoalesce, made safe to repeat and to reorder: newer entries and gaps stay. An
// end of g can be absent only under a newer gap, so no version is ever stretched over other keys.
func (m *entryMap) coalesce(g *record.Gap) {
	var found []*record.Entry
	keys := span.Range{Lo: span.After(g.Low), Hi: span.After(g.High)}
	m.ascend(keys, func(e *record.Entry) bool {
		found = append(found, e)
		return true
	})
	m.window.Clear(keys)
	for _, e := range found {
		switch {
		case e.Key != g.High && e.Version < g.Version:
			m.buffer.delete(entrySpace + e.Key)
			m.payloads.transfer(e, nil)
		case e.Gap < g.Version:
			m.set(withGap(e, g.Version))
		default:
			m.window.Put(e.Key, e)
		}
	}
}

func withGap(e *record.Entry, gap uint64) *record.Entry {
	return &record.Entry{Key: e.Key, Version: e.Version, Value: e.Value, Payloads: e.Payloads, Gap: gap}
}
