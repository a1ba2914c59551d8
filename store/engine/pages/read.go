// Package pages is an ordered map kept as a copy-on-write B-tree of blobs. Each page has the checksums
// of its children, so whatever is read has been verified from the root down: a key that is lost,
// or an old value that comes back, is an error and never an answer.
package pages

import (
	"cmp"

	"votefs/store/base/span"
	"votefs/store/engine/blobs"
)

// BTree is one version of the map. It never changes, and is safe for concurrent use. The values that
// it returns must not be changed.
type BTree struct {
	source *source
	root   item // with neither child nor ref if the map is empty
}

// Open returns the tree under root, which is zero for an empty one.
func Open(root blobs.Ref, read func(blobs.Ref) ([]byte, error), cache *SharedCache) BTree {
	return BTree{&source{read, cache}, item{ref: root}}
}

// Root returns where a tree that has been saved, and not changed since, starts.
func (t BTree) Root() blobs.Ref { return t.root.ref }

func (t BTree) empty() bool { return t.root.child == nil && t.root.ref.Number == 0 }

// floor returns the last item below key or, if inclusive, at it. It returns nil if there is none.
func (t BTree) floor(key string, inclusive bool) (*item, error) {
	if t.empty() {
		return nil, nil
	}
	for it := &t.root; ; {
		p, err := t.source.child(it)
		if err != nil {
			return nil, err
		}
		i := p.floor(key)
		if i >= 0 && !inclusive && p.items[i].key == key {
			i--
		}
		if i < 0 {
			return nil, nil
		}
		it = &p.items[i]
		if p.height == 0 {
			return it, nil
		}
	}
}

// Has reports whether key has a value.
func (t BTree) Has(key string) (bool, error) {
	it, err := t.floor(key, true)
	return it != nil && it.key == key, err
}

// Get returns the value at key, or nil.
func (t BTree) Get(key string) ([]byte, error) {
	it, err := t.floor(key, true)
	if it == nil || it.key != key {
		return nil, err
	}
	return t.source.value(it)
}

// Last returns the highest key of r with its value, or a nil value.
func (t BTree) Last(r span.Range) (key string, value []byte, err error) {
	it, err := t.floor(r.Hi, false)
	if it == nil || it.key < r.Lo {
		return "", nil, err
	}
	value, err = t.source.value(it)
	return it.key, value, err
}

// Ascend visits the keys of r that were written after the stamp since, until visit returns false.
// It reads no page that has none of them.
func (t BTree) Ascend(r span.Range, since uint64, visit func(key string, value []byte) bool) error {
	var failure error
	_, err := t.walk(&t.root, r, since, func(it *item) bool {
		var value []byte
		value, failure = t.source.value(it)
		return failure == nil && visit(it.key, value)
	})
	return cmp.Or(err, failure)
}

// Keys is Ascend without the values.
func (t BTree) Keys(r span.Range, visit func(key string) bool) error {
	_, err := t.walk(&t.root, r, 0, func(it *item) bool { return visit(it.key) })
	return err
}

func (t BTree) walk(parent *item, r span.Range, since uint64, visit func(*item) bool) (more bool, err error) {
	if t.empty() {
		return false, nil
	}
	p, err := t.source.child(parent)
	if err != nil {
		return false, err
	}
	for i := max(0, p.floor(r.Lo)); i < len(p.items); i++ {
		switch it := &p.items[i]; {
		case it.key >= r.Hi:
			return false, nil
		case it.stamp <= since:
		case p.height > 0:
			if more, err := t.walk(it, r, since, visit); !more {
				return false, err
			}
		case it.key >= r.Lo && !visit(it):
			return false, nil
		}
	}
	return true, nil
}

// Verify reads every page from its blob, whether or not it is cached.
func (t BTree) Verify() error {
	uncached := BTree{&source{t.source.read, NewCache(0)}, t.root}
	return uncached.Keys(span.Range{Hi: "\xff"}, func(string) bool { return true })
}
