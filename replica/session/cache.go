// The cache knows a key only under a lock that the session has had since it read the key, so it is never stale: it is a
// weak representative that needs no version check (weighted voting 4.1).

package session

import (
	"context"
	"slices"

	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	defaultCacheBytes = 32 << 20
	// reviewAhead is how many entries a review reads at a time. It is few, since the cache cannot shrink then.
	reviewAhead = 32
)

// cache is the session's weak representative: the part of the map that it has read or written under
// its present locks, pending transactions included.
type cache struct {
	entries span.Partial[*record.Entry]
	bytes   int         // an upper bound
	fills   []*span.Set // for each read in progress, the keys for which its answer is still good
	watch   *erasures   // while a broken session is reviewed
}

// erasures are keys that reads have found absent, and that may have had an entry after a version.
type erasures struct {
	since uint64
	keys  span.Set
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
// A review needs all that it has read at once.
func (c *cache) shrink(maxBytes int, pending []*pending) {
	if c.bytes > maxBytes && c.watch == nil {
		c.reset()
		for _, p := range pending {
			c.apply(p.txn)
		}
		c.bytes = 0 // the bound on pending bytes covers these
	}
}

func (c *cache) knows(key string) bool {
	_, known := c.entries.Known().Find(key)
	return known
}

// miss is keys that a transaction needs, from the first on, and that the cache does not know.
type miss struct {
	keys, want span.Range
	limit      int
}

// fillLocked makes one attempt to read what m misses, with the mutex released meanwhile.
func (s *Session) fillLocked(ctx context.Context, m miss) error {
	s.cache.shrink(s.options.CacheBytes, s.queue.pending)
	locked, ok := s.locks.read.Find(m.keys.Lo)
	if !ok {
		return nil
	}
	return s.fillCacheLocked(ctx, &s.cache, s.point, m, locked.Hi)
}

// fillCacheLocked is fill for any cache, reading at point and no further than the key end.
func (s *Session) fillCacheLocked(ctx context.Context, c *cache, point *record.Point, m miss, end string) error {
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

	limit, watch := max(m.limit, s.entriesAheadLocked()), c.watch
	if watch != nil {
		limit = max(m.limit, reviewAhead)
	}
	s.mu.Unlock()
	page, err := s.reader.ScanPage(ctx, point, keys, limit, watch != nil)
	if err != nil {
		wake.Sleep(ctx, retryDelay)
	}
	s.mu.Lock()

	c.fills = slices.DeleteFunc(c.fills, func(o *span.Set) bool { return o == good })
	if err != nil {
		return context.Cause(ctx)
	}
	if watch != nil {
		for erased := range page.GapsAbove(watch.since) {
			watch.keys.Add(erased)
		}
	}
	c.merge(keys, good, page)
	return nil
}

// merge takes in a page that was read for keys, where it is still good.
func (c *cache) merge(keys span.Range, good *span.Set, page suite.Page) {
	// What has become known meanwhile is newer.
	good.Remove(span.Range{Lo: page.Next, Hi: keys.Hi})
	for piece, known := range c.entries.Known().Split(keys) {
		if known {
			good.Remove(piece)
		}
	}
	for piece := range good.All() {
		c.clear(piece)
	}
	for _, e := range page.Entries {
		if _, ok := good.Find(e.Key); ok {
			c.put(e)
		}
	}
}
