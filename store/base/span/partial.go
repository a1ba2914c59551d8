package span

import "github.com/tidwall/btree"

// Partial is what is known of some ordered map: within its known ranges it has every entry, and
// outside them it has none. The zero Partial knows nothing.
type Partial[V any] struct {
	entries btree.Map[string, V]
	known   Set
}

// Len returns the number of entries and ranges that p holds.
func (p *Partial[V]) Len() int { return p.entries.Len() + p.known.Len() }

// Known returns the keys that p can answer for. The caller must not change the set.
func (p *Partial[V]) Known() *Set { return &p.known }

// Get returns the entry at key, or the zero V, and whether the answer is known.
func (p *Partial[V]) Get(key string) (v V, known bool) {
	v, known = p.entries.Get(key)
	if !known {
		_, known = p.known.Find(key)
	}
	return v, known
}

// Put records an entry, and returns the one it replaced or the zero V.
func (p *Partial[V]) Put(key string, v V) V {
	old, replaced := p.entries.Set(key, v)
	if !replaced {
		if _, known := p.known.Find(key); !known {
			p.known.Add(Key(key))
		}
	}
	return old
}

// Clear records that r is empty.
func (p *Partial[V]) Clear(r Range) {
	p.drop(r)
	p.known.Add(r)
}

// Forget makes r unknown.
func (p *Partial[V]) Forget(r Range) {
	p.drop(r)
	p.known.Remove(r)
}

func (p *Partial[V]) drop(r Range) {
	var keys []string
	p.Ascend(r, func(key string, _ V) bool {
		keys = append(keys, key)
		return true
	})
	for _, key := range keys {
		p.entries.Delete(key)
	}
}

// Ascend visits the entries that p has in r until visit returns false, and reports whether it never did.
func (p *Partial[V]) Ascend(r Range, visit func(key string, v V) bool) bool {
	more := true
	p.entries.Ascend(r.Lo, func(key string, v V) bool {
		if key >= r.Hi {
			return false
		}
		more = visit(key, v)
		return more
	})
	return more
}

// Below returns the last entry below key, or else the unknown range at which the search stopped.
func (p *Partial[V]) Below(key string) (v V, unknown Range) {
	known, ok := p.known.Below(key)
	if !ok || known.Hi < key {
		return v, Range{known.Hi, key}
	}
	found := false
	p.entries.Descend(key, func(k string, candidate V) bool {
		if k < key && k >= known.Lo {
			v, found = candidate, true
		}
		return k == key
	})
	if found {
		return v, Range{}
	}
	return p.Below(known.Lo)
}

// From returns the first entry in r, or else the unknown range at which the search stopped.
func (p *Partial[V]) From(r Range) (v V, unknown Range) {
	for piece, known := range p.known.Split(r) {
		if !known {
			return v, piece
		}
		if !p.Ascend(piece, func(_ string, first V) bool { v = first; return false }) {
			break
		}
	}
	return v, Range{}
}
