package store

import (
	"slices"

	"votefs/store/record"
)

// A store that is restored from an old image has forgotten votes that it gave. It cannot tell, but
// others remember how far they have seen it.

// WriteCount says how far this store is durable. It leaves out the writes of SaveSeen, or two stores would go on
// saving each other's counts for ever.
func (s *Store) WriteCount() *record.WriteCount {
	return &record.WriteCount{Disk: s.Durable().Disk, Run: s.run, Stamp: s.counted.Load()}
}

// SaveSeen makes Seen durable, which any other write does too.
func (s *Store) SaveSeen() error {
	s.writing <- struct{}{}
	defer func() { <-s.writing }()
	return s.sync(true)
}

func sameCounts(a, b []*record.WriteCount) bool {
	return slices.EqualFunc(a, b, func(x, y *record.WriteCount) bool { return x.Disk == y.Disk && x.Stamp == y.Stamp })
}

// Seen returns how far the stores of the container are known to have been.
func (s *Store) Seen() []*record.WriteCount { return *s.seen.Load() }

// CheckRollback remembers what another node has seen, from the next write on, and reports whether that is news. If it
// shows this store to have gone back, the store takes a new identity, which has no votes, and CheckRollback reports so.
// What the store holds is still true, so repair has only the rest to bring. Otherwise it never waits.
func (s *Store) CheckRollback(seen []*record.WriteCount) (news, restored bool) {
	state := s.State()
	for noted := len(seen) == 0; !noted; {
		old := s.seen.Load()
		furthest := record.Furthest(state.Point.GetRules(), *old, seen)
		noted, news = s.seen.CompareAndSwap(old, &furthest), !sameCounts(*old, furthest)
	}
	if slices.ContainsFunc(seen, func(o *record.WriteCount) bool {
		return o.GetDisk() == state.Disk && (o.Run != s.run && o.Stamp > s.opened || o.Stamp > s.disk.Stamp())
	}) {
		_ = s.locked(func() { // a store that has failed does not vote either
			if s.prefix.Disk == state.Disk {
				s.prefix.Disk, restored = newIdentity(), true
			}
		})
	}
	return news, restored
}
