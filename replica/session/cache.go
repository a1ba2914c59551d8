package session

import (
	"context"
	"slices"

	"votefs/replica/wake"
	"votefs/replica/wire"
	"votefs/store/record"
	"votefs/store/span"
)

const defaultCacheBytes = 32 << 20

// cache is the session's weak representative: the part of the map that it has read or written under
// its present locks, pending transactions included.
type cache struct {
	entries span.Partial[*record.Entry]
	bytes   int         // an upper bound
	fills   []*span.Set // for each read in progress, the keys for which its answer is still good
}

func (c *cache) put(e *record.Entry) {
	if old := c.entries.Put(e.Key, e); old != nil {
		c.bytes -= old.Weight()
	}
	c.bytes += e.Weight()
}

func (c *cache) clear(r span.Range) {
	c.entries.Clear(r)
	c.bytes += 128
}

func (c *cache) apply(txn *wire.Txn) {
	for _, r := range txn.Clears {
		c.clear(r.Keys())
	}
	for _, e := range txn.Puts {
		c.put(e)
	}
}

func (c *cache) forget(r span.Range) {
	c.entries.Forget(r)
	for _, good := range c.fills {
		good.Remove(r)
	}
}

func (c *cache) reset() {
	for _, good := range c.fills {
		*good = span.Set{}
	}
	c.entries, c.bytes = span.Partial[*record.Entry]{}, 0
}

// shrink empties an overfull cache of all but the pending writes, which no representative has yet.
func (s *Session) shrink() {
	if s.cache.bytes > s.options.CacheBytes {
		s.cache.reset()
		for _, p := range s.queue.pending {
			s.cache.apply(p.txn)
		}
		s.cache.bytes = 0 // the bound on pending bytes covers these
	}
}

// miss is keys that a transaction needs, from the first on, and that the cache does not know.
type miss struct {
	keys, want span.Range
	limit      int
}

// fill makes one attempt to read what m misses, with the mutex released meanwhile.
func (s *Session) fill(ctx context.Context, m miss) error {
	s.shrink()
	locked, ok := s.locks.read.Find(m.keys.Lo)
	if !ok {
		return nil
	}
	return s.fillCache(ctx, &s.cache, s.point, m, locked.Hi)
}

// fillCache is fill for any cache, reading at point and no further than the key end.
func (s *Session) fillCache(ctx context.Context, c *cache, point *record.Point, m miss, end string) error {
	var keys span.Range
	for piece, known := range c.entries.Known().Split(span.Range{Lo: m.keys.Lo, Hi: min(end, max(m.keys.Hi, m.want.Hi))}) {
		if known {
			return nil
		}
		keys = piece
		break
	}
	good := &span.Set{}
	good.Add(keys)
	c.fills = append(c.fills, good)

	limit := max(m.limit, s.entriesAhead())
	s.mu.Unlock()
	entries, next, err := s.reader.Scan(ctx, point, keys, limit)
	if err != nil {
		wake.Sleep(ctx, retryDelay)
	}
	s.mu.Lock()

	c.fills = slices.DeleteFunc(c.fills, func(o *span.Set) bool { return o == good })
	if err != nil {
		return context.Cause(ctx)
	}
	// What has become known meanwhile is newer.
	good.Remove(span.Range{Lo: next, Hi: keys.Hi})
	for piece, known := range c.entries.Known().Split(keys) {
		if known {
			good.Remove(piece)
		}
	}
	for piece := range good.All() {
		c.clear(piece)
	}
	for _, e := range entries {
		if _, ok := good.Find(e.Key); ok {
			c.put(e)
		}
	}
	return nil
}
