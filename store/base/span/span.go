// Package span provides ranges of keys and sets of such ranges.
package span

import (
	"fmt"
	"iter"

	"github.com/tidwall/btree"
)

// Range holds the keys from Lo up to, but not including, Hi.
type Range struct{ Lo, Hi string }

// Key returns the range that holds key alone.
func Key(key string) Range { return Range{key, After(key)} }

// After returns the lowest key above key.
func After(key string) string { return key + "\x00" }

// Empty reports whether r holds no key.
func (r Range) Empty() bool { return r.Lo >= r.Hi }

// Has reports whether key lies in r.
func (r Range) Has(key string) bool { return r.Lo <= key && key < r.Hi }

// Covers reports whether every key of o lies in r.
func (r Range) Covers(o Range) bool { return r.Lo <= o.Lo && o.Hi <= r.Hi }

// Overlaps reports whether r and o share a key.
func (r Range) Overlaps(o Range) bool { return !r.Intersect(o).Empty() }

// Intersect returns the keys that r and o share.
func (r Range) Intersect(o Range) Range { return Range{max(r.Lo, o.Lo), min(r.Hi, o.Hi)} }

// Avoid returns the part of r around core that o leaves free. It always keeps core.
func (r Range) Avoid(core, o Range) Range {
	if o.Lo < core.Lo {
		r.Lo = max(r.Lo, min(o.Hi, core.Lo))
	}
	if o.Hi > core.Hi {
		r.Hi = min(r.Hi, max(o.Lo, core.Hi))
	}
	return r
}

func (r Range) String() string { return fmt.Sprintf("[%q, %q)", r.Lo, r.Hi) }

// Set is a set of keys, held as ranges that neither overlap nor touch. The zero Set is empty.
type Set struct {
	ends btree.Map[string, string] // Lo to Hi
}

// Len returns the number of ranges in s.
func (s *Set) Len() int { return s.ends.Len() }

// floor returns the last range that starts at or below key.
func (s *Set) floor(key string) (r Range, ok bool) {
	s.ends.Descend(key, func(lo, hi string) bool {
		r, ok = Range{lo, hi}, true
		return false
	})
	return r, ok
}

// Above returns the first range that starts at or above key.
func (s *Set) Above(key string) (r Range, ok bool) {
	s.ends.Ascend(key, func(lo, hi string) bool {
		r, ok = Range{lo, hi}, true
		return false
	})
	return r, ok
}

// Below returns the last range that starts below key.
func (s *Set) Below(key string) (r Range, ok bool) {
	s.ends.Descend(key, func(lo, hi string) bool {
		if lo < key {
			r, ok = Range{lo, hi}, true
		}
		return !ok
	})
	return r, ok
}

// Find returns the range of s that holds key.
func (s *Set) Find(key string) (Range, bool) {
	r, ok := s.floor(key)
	return r, ok && key < r.Hi
}

// Covers reports whether every key of r is in s.
func (s *Set) Covers(r Range) bool {
	found, ok := s.floor(r.Lo)
	return r.Empty() || ok && r.Hi <= found.Hi
}

// Overlaps reports whether some key of r is in s.
func (s *Set) Overlaps(r Range) bool {
	found, ok := s.Below(r.Hi)
	return ok && found.Overlaps(r)
}

// Add puts the keys of r in s.
func (s *Set) Add(r Range) {
	if s.Covers(r) {
		return
	}
	for {
		last, ok := s.floor(r.Hi)
		if !ok || last.Hi < r.Lo {
			break
		}
		r = Range{min(r.Lo, last.Lo), max(r.Hi, last.Hi)}
		if last.Lo == r.Lo {
			break
		}
		s.ends.Delete(last.Lo)
	}
	s.ends.Set(r.Lo, r.Hi)
}

// Remove takes the keys of r out of s.
func (s *Set) Remove(r Range) {
	for {
		last, ok := s.Below(r.Hi)
		if !ok || !last.Overlaps(r) {
			return
		}
		if last.Hi > r.Hi {
			s.ends.Set(r.Hi, last.Hi)
		}
		if last.Lo < r.Lo {
			s.ends.Set(last.Lo, r.Lo)
			return
		}
		s.ends.Delete(last.Lo)
	}
}

// Avoid returns the part of r around core that s leaves free. It always keeps core.
func (s *Set) Avoid(r, core Range) Range {
	if before, ok := s.Below(core.Lo); ok {
		r = r.Avoid(core, before)
	}
	if after, ok := s.Find(core.Hi); ok {
		return r.Avoid(core, after)
	}
	if after, ok := s.Above(core.Hi); ok {
		return r.Avoid(core, after)
	}
	return r
}

// All yields the ranges of s in order. The set must not change meanwhile.
func (s *Set) All() iter.Seq[Range] {
	return func(yield func(Range) bool) {
		s.ends.Scan(func(lo, hi string) bool { return yield(Range{lo, hi}) })
	}
}

// Split yields r in consecutive pieces, each with whether it is in s. The set must not change meanwhile.
func (s *Set) Split(r Range) iter.Seq2[Range, bool] {
	return func(yield func(Range, bool) bool) {
		for rest := r; !rest.Empty(); {
			piece := rest
			found, in := s.Find(rest.Lo)
			if in {
				piece.Hi = min(rest.Hi, found.Hi)
			} else if next, ok := s.Above(rest.Lo); ok {
				piece.Hi = min(rest.Hi, next.Lo)
			}
			if !yield(piece, in) {
				return
			}
			rest.Lo = piece.Hi
		}
	}
}
