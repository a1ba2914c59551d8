// A view is a session that reads a snapshot through another session. It has no stream and no locks, and its cache never
// goes stale.

package session

import (
	"cmp"
	"context"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

// viewCacheBytes is small, since a mount may have a view of every snapshot.
const viewCacheBytes = 4 << 20

// A Translation lets a view show a snapshot under other keys. Both ways must keep the keys' order.
type Translation interface {
	// In returns the snapshot's key for one of the view's, or for a bound of a range.
	In(key string) string
	// Out is the inverse of In.
	Out(key string) string
	// Value returns what the view shows for the value at one of the snapshot's keys, or false to leave the entry out.
	Value(key string, value []byte) ([]byte, bool)
}

type view struct {
	parent      *Session
	snapshot    Snapshot
	translation Translation // may be nil
}

// View returns a session in which transactions read a snapshot, and fail with ErrReadOnly if they write. They fail with
// ErrNoSnapshot once that has been removed. Of the options, only Grain counts.
func (s *Session) View(snapshot Snapshot, translation Translation, options Options) *Session {
	v := New(s.node, s.reader, "", 0, Options{Stale: true, Paused: true, Grain: options.Grain, CacheBytes: viewCacheBytes})
	v.view = &view{s, snapshot, translation}
	v.totalBytes, v.freeBytes = s.Space()
	return v
}

// Shows returns the snapshot of a view, and the session that it reads through; or else nil.
func (s *Session) Shows() (Snapshot, *Session) {
	if s.view == nil {
		return Snapshot{}, nil
	}
	return s.view.snapshot, s.view.parent
}

// DropIdleCache empties a view's cache, unless it has been used since the last call.
func (s *Session) DropIdleCache() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.runs.Swap(0) == 0 {
		s.cache.reset()
	}
}

func (s *Session) runInView(ctx context.Context, fn func(*Tx) error) error {
	v := s.view
	var fill func()
	for first := true; ; first = false {
		if err := cmp.Or(context.Cause(s.ctx), v.parent.Run(ctx, func(tx *Tx) error { return tx.Use(v.snapshot) })); err != nil {
			return err
		}
		s.mu.Lock()
		if first {
			s.cache.shrink(s.options.CacheBytes, nil)
		} else {
			fill()
		}
		tx := &Tx{s: s, cache: &s.cache, unresolved: &span.Set{}}
		result := fn(tx)
		if tx.miss == nil && result == nil && tx.writes() {
			result, tx.then = ErrReadOnly, nil
		}
		if tx.miss == nil {
			for _, f := range tx.then {
				f(wire.LeaseTime)
			}
			s.mu.Unlock()
			return result
		}
		s.mu.Unlock()
		keys := span.Range{Lo: tx.miss.keys.Lo, Hi: max(tx.miss.keys.Hi, tx.miss.want.Hi)}
		entries, next, err := v.scan(ctx, keys, max(tx.miss.limit, maxAhead))
		if err != nil {
			return err
		}
		fill = func() {
			s.cache.clear(span.Range{Lo: keys.Lo, Hi: next})
			for _, e := range entries {
				s.cache.put(e)
			}
		}
	}
}

func (v *view) scan(ctx context.Context, keys span.Range, limit int) (entries []*record.Entry, next string, err error) {
	t := v.translation
	if t == nil {
		return v.parent.scanAt(ctx, v.snapshot.Version, keys, limit)
	}
	inner := span.Range{Lo: t.In(keys.Lo), Hi: t.In(keys.Hi)}
	found, next, err := v.parent.scanAt(ctx, v.snapshot.Version, inner, limit)
	for _, e := range found {
		if value, shown := t.Value(e.Key, e.Value); shown {
			entries = append(entries, &record.Entry{Key: t.Out(e.Key), Version: e.Version, Value: value, Payloads: e.Payloads})
		}
	}
	if next >= inner.Hi {
		return entries, keys.Hi, err
	}
	return entries, t.Out(next), err
}
