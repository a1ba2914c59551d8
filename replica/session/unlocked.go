// A scan without locks shows only what has committed, and puts nothing in the cache. It may be stale at once, so only a
// transaction, which has the locks, can tell whether the entries have been written since.

package session

import (
	"context"
	"slices"

	"votefs/store/base/span"
	"votefs/store/record"
)

// Committed waits for a coordinator, and returns a version that every later ScanUnlocked has reached.
func (s *Session) Committed(ctx context.Context) (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.waitLocked(ctx, func() bool { return s.stream != nil && s.point != nil })
	return s.point.GetVersion(), err
}

// ScanUnlocked returns the committed entries of keys that lie below next, about limit of them. It takes no
// locks, so it disturbs nobody, and two such scans need not show the same moment.
func (s *Session) ScanUnlocked(ctx context.Context, keys span.Range, limit int) (entries []Entry, next string, err error) {
	var found []*record.Entry
	if s.view != nil {
		found, next, err = s.view.scan(ctx, keys, limit)
	} else {
		found, next, err = s.reader.Scan(ctx, s.commitPoint(), keys, limit)
	}
	for _, e := range found {
		entries = append(entries, entryOf(e))
	}
	return entries, next, err
}

// WrittenSince reports whether one of the first entries of keys is newer than version, or is this
// session's own. It cannot tell of entries that have been deleted.
func (tx *Tx) WrittenSince(keys span.Range, limit int, version uint64) bool {
	before := len(tx.seen)
	tx.Scan(keys, limit)
	return len(tx.seen) == before || slices.ContainsFunc(tx.seen[before].entries, func(e *record.Entry) bool {
		return e.Version == 0 || e.Version > version
	})
}
