// A snapshot shows an entry of the map that is no newer than itself, and otherwise one of the history. Neither needs a lock.
// But an entry can move from the one to the other at any time, so the history is read second, and at a commit point that has
// reached all that the first read saw. What is read counts only if the snapshot is still there afterwards.

package session

import (
	"context"
	"errors"
	"slices"
	"strings"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/base/wake"
	"votefs/store/record"
)

// historyPage is how many entries of the history are read at a time.
const historyPage = 1024

var (
	// ErrNoSnapshot says that a snapshot has been removed, or never was.
	ErrNoSnapshot = errors.New("there is no such snapshot")
	// ErrFirstLevel says that the cluster's upgrade must be finished first.
	ErrFirstLevel = errors.New("the cluster is at level 1")
)

// A Snapshot is one version of wire.VersionedKeys.
type Snapshot struct {
	Name    string
	Version uint64
	Value   []byte // what its maker has noted
}

func snapshotKey(name string) string { return wire.Snapshots.Lo + name }

// Snapshots returns the snapshots whose names lie in a range, in the order of those.
func (tx *Tx) Snapshots(names span.Range, limit int) (found []Snapshot) {
	before := len(tx.seen)
	tx.Scan(span.Range{Lo: snapshotKey(names.Lo), Hi: snapshotKey(names.Hi)}, limit)
	for _, o := range tx.seen[before:] {
		for _, e := range o.entries {
			if e.Version != 0 { // or it is this session's own, and has yet to commit
				found = append(found, Snapshot{e.Key[len(wire.Snapshots.Lo):], e.Version, e.Value})
			}
		}
	}
	return found
}

// Snapshot returns the one with a name.
func (tx *Tx) Snapshot(name string) (Snapshot, error) {
	if found := tx.Snapshots(span.Key(name), 1); len(found) > 0 {
		return found[0], nil
	}
	return Snapshot{}, ErrNoSnapshot
}

// Use keeps a snapshot, and so its payloads, until the transaction has committed.
func (tx *Tx) Use(s Snapshot) error {
	if now, _ := tx.Snapshot(s.Name); now.Version != s.Version {
		return ErrNoSnapshot
	}
	return nil
}

// RemoveSnapshot has the coordinator give back, in the background, what only that snapshot has kept.
func (tx *Tx) RemoveSnapshot(name string) { tx.Clear(span.Key(snapshotKey(name))) }

// FirstLevel reports whether nothing may be stored that the first release would misread. A transaction may ask.
func (s *Session) FirstLevel() bool { return s.node.FirstLevel() }

// TakeSnapshot makes one, in the transaction in which choose returns its name and value. That stops every writer, and waits for
// their changes to commit. So the snapshot is of one instant, and has every transaction that had run anywhere.
func (s *Session) TakeSnapshot(ctx context.Context, choose func(*Tx) (name string, value []byte, err error)) (taken Snapshot, err error) {
	var name string
	var outages uint64
	err = s.Run(ctx, func(tx *Tx) (err error) {
		if s.FirstLevel() {
			return ErrFirstLevel
		}
		var value []byte
		if name, value, err = choose(tx); err == nil {
			tx.Put(snapshotKey(name), Entry{Value: value})
			tx.Need(wire.VersionedKeys)
		}
		outages = tx.Outages()
		return err
	})
	if err == nil {
		err = s.Sync(ctx)
	}
	if err != nil {
		return taken, err
	}
	s.mu.Lock()
	s.cache.forget(span.Key(snapshotKey(name))) // which lacks the version
	s.mu.Unlock()
	err = s.Run(ctx, func(tx *Tx) (err error) {
		if taken, err = tx.Snapshot(name); err != nil && tx.Outages() != outages {
			return ErrDiverted
		}
		return err
	})
	return taken, err
}

// pointReaching returns a commit point at or beyond a version that is known to have committed.
func (s *Session) pointReaching(ctx context.Context, version uint64) (*record.Point, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for first := true; ; first = false {
		for _, point := range []*record.Point{s.point, s.survey.point} {
			if point.GetVersion() >= version {
				return point, nil
			}
		}
		if err := errors.Join(context.Cause(ctx), context.Cause(s.ctx)); err != nil {
			return nil, err
		}
		if !first {
			s.mu.Unlock()
			wake.Sleep(ctx, retryDelay)
			s.mu.Lock()
		}
		if st := s.stream; st != nil {
			st.out.Put(&wire.Frame{Acquire: &wire.Acquire{}}) // its grant brings the commit point
			_ = s.waitLocked(ctx, func() bool { return s.stream != st || s.point.GetVersion() >= version })
		} else {
			_, _ = s.surveyLocked(ctx) // it fails if there is a coordinator, which the session will find
		}
	}
}

// patiently repeats a read at a commit point that has reached version, until a quorum answers.
func (s *Session) patiently(ctx context.Context, version uint64, read func(*record.Point) error) error {
	for {
		point, err := s.pointReaching(ctx, version)
		if err != nil || read(point) == nil {
			return err
		}
		if !wake.Sleep(ctx, retryDelay) {
			return context.Cause(ctx)
		}
	}
}

// scanAt returns the entries that keys had at a version, about limit of them, and the key below which that is all.
func (s *Session) scanAt(ctx context.Context, version uint64, keys span.Range, limit int) (entries []*record.Entry, next string, err error) {
	var newest uint64
	err = s.patiently(ctx, version, func(point *record.Point) error {
		page, err := s.reader.ScanPage(ctx, point, keys, limit, true)
		entries, next, newest = page.Entries, page.Next, page.Newest()
		return err
	})
	if err != nil || newest <= version {
		return entries, next, err
	}
	entries = slices.DeleteFunc(entries, func(e *record.Entry) bool { return e.Version > version })
	found := 0
	err = s.eachPast(ctx, newest, span.Range{Lo: keys.Lo, Hi: next}, limit, func(past wire.Past) bool {
		if past.ShownAt(version) {
			entries, found = append(entries, past.Entry), found+1
		}
		if found == limit {
			next = span.After(past.Key)
		}
		return found < limit
	})
	entries = slices.DeleteFunc(entries, func(e *record.Entry) bool { return e.Key >= next })
	slices.SortFunc(entries, func(a, b *record.Entry) int { return strings.Compare(a.Key, b.Key) })
	return slices.CompactFunc(entries, func(a, b *record.Entry) bool { return a.Key == b.Key }), next, err
}

// eachPast visits the history of keys, as of a version or later, until visit returns false. It first reads limit entries.
func (s *Session) eachPast(ctx context.Context, version uint64, keys span.Range, limit int, visit func(wire.Past) bool) error {
	for rest := wire.HistoryOf(keys); !rest.Empty(); limit = historyPage {
		var page []*record.Entry
		var next string
		if err := s.patiently(ctx, version, func(point *record.Point) (err error) {
			page, next, err = s.reader.Scan(ctx, point, rest, limit)
			return err
		}); err != nil {
			return err
		}
		for _, e := range page {
			if past, ok := wire.DecodePast(e); ok && !visit(past) {
				return nil
			}
		}
		rest.Lo = next
	}
	return nil
}

// EachPast visits the history in the order of its keys, and for each key from old to new, until visit returns false.
func (s *Session) EachPast(ctx context.Context, visit func(wire.Past) bool) error {
	return s.eachPast(ctx, 1, wire.VersionedKeys, historyPage, visit)
}

// EachChanged visits, perhaps more than once, at least those of keys that differ between two snapshots. Its cost follows
// what has changed since the older.
func (s *Session) EachChanged(ctx context.Context, older, newer Snapshot, keys span.Range, visit func(key string)) error {
	reach := newer.Version
	changes := func(rest span.Range, each func(*record.Entry)) error {
		for version := reach; !rest.Empty(); {
			var pages []*record.Facts
			var next string
			if err := s.patiently(ctx, version, func(point *record.Point) (err error) {
				pages, next, err = s.reader.Changes(ctx, point, older.Version, rest.Lo)
				return err
			}); err != nil {
				return err
			}
			for _, facts := range pages {
				for _, e := range facts.GetEntries() {
					reach = max(reach, e.Version, e.Gap)
					if e.Version > older.Version && rest.Has(e.Key) {
						each(e)
					}
				}
			}
			rest.Lo = next
		}
		return nil
	}
	if err := changes(keys, func(e *record.Entry) { visit(e.Key) }); err != nil {
		return err
	}
	return changes(wire.HistoryOf(keys), func(e *record.Entry) {
		if past, ok := wire.DecodePast(e); ok && past.ShownAt(older.Version) != past.ShownAt(newer.Version) {
			visit(past.Key)
		}
	})
}
