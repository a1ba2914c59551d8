package pages

import (
	lru "github.com/hashicorp/golang-lru/v2"

	"votefs/store/engine/blobs"
)

// cachedPageBytes is about what a page takes in memory.
const cachedPageBytes = 14 << 10

// SharedCache holds the pages lately used by any number of trees. It is safe for concurrent use.
type SharedCache struct {
	pages *lru.Cache[cacheKey, *page]
}

type cacheKey struct {
	source *source
	number uint64
}

// NewCache returns a cache of about so many bytes.
func NewCache(bytes int) *SharedCache {
	pages, _ := lru.New[cacheKey, *page](max(1, bytes/cachedPageBytes)) // fails only for a size below 1
	return &SharedCache{pages}
}

// Empty drops every page.
func (c *SharedCache) Empty() { c.pages.Purge() }

// source is where all versions of one tree get their pages.
type source struct {
	read  func(blobs.Ref) ([]byte, error)
	cache *SharedCache
}

func (s *source) child(it *item) (*page, error) {
	if it.child != nil {
		return it.child, nil
	}
	if p, ok := s.cache.pages.Get(cacheKey{s, it.ref.Number}); ok {
		return p, nil
	}
	data, err := s.read(it.ref)
	if err != nil {
		return nil, err
	}
	return s.keep(it.ref, data)
}

func (s *source) keep(ref blobs.Ref, data []byte) (*page, error) {
	p, err := decode(data)
	if err == nil {
		s.cache.pages.Add(cacheKey{s, ref.Number}, p)
	}
	return p, err
}

func (s *source) value(it *item) ([]byte, error) {
	if it.value != nil {
		return it.value, nil
	}
	return s.read(it.ref)
}
