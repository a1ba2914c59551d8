package store

import (
	"strings"

	"votefs/store/base/span"
	"votefs/store/record"
)

// entryMap is the versioned map. It is the window where that knows the keys, and the disk elsewhere. Every unwritten
// change lies in the window, so a write in progress never disturbs what is read from the disk. Store.mu guards it.
type entryMap struct {
	buffer   *writeBuffer
	prefix   *record.Prefix // for Highest
	payloads *payloadSet
	window   span.Partial[*record.Entry]
}

// The window keeps recent changes in memory after they are written, which saves decoding them again.
const maxWindowItems = 8 << 10

var aboveHigh = span.After(record.High)

func (m *entryMap) set(e *record.Entry) {
	m.window.Put(e.Key, e)
	m.buffer.put(entrySpace+e.Key, e)
}

func (m *entryMap) get(key string) *record.Entry {
	if e, known := m.window.Get(key); known {
		return e
	}
	if e := (&record.Entry{}); m.buffer.read(entrySpace+key, e) {
		return e
	}
	return nil
}

func (m *entryMap) ascend(keys span.Range, visit func(*record.Entry) bool) {
	more := true
	for piece, known := range m.window.Known().Split(keys) {
		if known {
			more = m.window.Ascend(piece, func(_ string, e *record.Entry) bool { return visit(e) })
		} else {
			m.buffer.fail(ascendRecords(m.buffer.snapshot(), onDisk(piece), 0, func(e *record.Entry) bool {
				more = visit(e)
				return more
			}))
		}
		if !more || m.buffer.failure != nil {
			return
		}
	}
}

// ceiling returns the first entry at or above key.
func (m *entryMap) ceiling(key string) (first *record.Entry) {
	m.ascend(span.Range{Lo: key, Hi: aboveHigh}, func(e *record.Entry) bool {
		first = e
		return false
	})
	return first
}

// below returns the last entry below key.
func (m *entryMap) below(key string) *record.Entry {
	for key > record.Low && m.buffer.failure == nil {
		e, unknown := m.window.Below(key)
		if e == nil {
			var err error
			e, err = lastEntry(m.buffer.snapshot(), unknown)
			m.buffer.fail(err)
		}
		if e != nil {
			return e
		}
		key = unknown.Lo
	}
	return nil
}

func (m *entryMap) step(key string, up bool) *record.Entry {
	if up {
		return m.ceiling(key)
	}
	return m.below(key)
}

// shrinkWindow cuts an overfull window down to the entries that the disk does not have yet.
func (m *entryMap) shrinkWindow() {
	if m.window.Len() <= maxWindowItems {
		return
	}
	m.window = span.Partial[*record.Entry]{}
	for key, c := range m.buffer.dirty {
		key, isEntry := strings.CutPrefix(key, entrySpace)
		if e, present := c.record.(*record.Entry); present {
			m.window.Put(key, e)
		} else if isEntry {
			m.window.Clear(span.Key(key))
		}
	}
}

// dropUnowned accounts for a payload that an intent has brought, and that its owner may no longer name.
func (m *entryMap) dropUnowned(o *record.Owned) {
	if id := o.GetRef().GetId(); m.payloads.carried[id] == 0 && !m.get(o.Owner).Owns(id) {
		m.payloads.release(&record.Ref{Id: id})
	}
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
