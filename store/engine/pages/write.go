package pages

import (
	"slices"
	"sort"

	"votefs/store/engine/blobs"
	"votefs/store/record"
)

// Garbage is the blobs that earlier versions of a tree have and a later one does not.
type Garbage struct {
	Refs  []blobs.Ref
	Pages int
}

// edit is one call of Apply.
type edit struct {
	source  *source
	stamp   uint64
	garbage *Garbage
}

// Apply returns the tree that results from writes, which must be in key order and have stamps that
// only rise. The pages that it changes stay in memory until Save.
func (t BTree) Apply(writes []record.Write, stamp uint64, garbage *Garbage) (BTree, error) {
	e, root := edit{t.source, stamp, garbage}, &page{}
	var err error
	if !t.empty() {
		root, err = e.take(&t.root)
	}
	if err != nil {
		return t, err
	}
	items, err := e.apply(root, writes)
	if err != nil || len(items) == 0 {
		return BTree{source: t.source}, err
	}
	for height := root.height; len(items) > 1 || height == 0; height++ {
		items = paginate(nil, items, height)
	}
	// A root with one child gives way to it.
	for p := items[0].child; p != nil && p.height > 0 && len(p.items) == 1; p = items[0].child {
		items = p.items
	}
	return BTree{t.source, items[0]}, nil
}

// take returns a child that is about to be replaced.
func (e edit) take(it *item) (*page, error) {
	p, err := e.source.child(it)
	if it.ref.Number != 0 {
		e.garbage.Refs = append(e.garbage.Refs, it.ref)
		e.source.cache.pages.Remove(cacheKey{e.source, it.ref.Number})
		e.garbage.Pages++
	}
	return p, err
}

// apply returns the items that p has after writes, however many they are.
func (e edit) apply(p *page, writes []record.Write) ([]item, error) {
	if p.height == 0 {
		return e.applyToLeaf(p.items, writes), nil
	}
	out := make([]item, 0, len(p.items)+1)
	var run []item // the items of children that have been changed, and are too few for a page
	for i := range p.items {
		n := len(writes)
		if i+1 < len(p.items) && n > 0 {
			if next := p.items[i+1].key; writes[0].Key >= next {
				n = 0
			} else {
				n = sort.Search(n, func(w int) bool { return writes[w].Key >= next })
			}
		}
		if n == 0 && len(run) == 0 {
			out = append(out, p.items[i])
			continue
		}
		child, err := e.take(&p.items[i])
		if err != nil {
			return nil, err
		}
		items, err := e.apply(child, writes[:n])
		if err != nil {
			return nil, err
		}
		if len(run) > 0 {
			items = slices.Concat(run, items)
		}
		run, writes = items, writes[n:]
		if sizeOf(run) >= minPageBytes {
			out, run = paginate(out, run, p.height-1), nil
		}
	}
	return paginate(out, run, p.height-1), nil
}

func (e edit) applyToLeaf(items []item, writes []record.Write) []item {
	out := make([]item, 0, len(items)+len(writes))
	for _, w := range writes {
		for len(items) > 0 && items[0].key < w.Key {
			out, items = append(out, items[0]), items[1:]
		}
		if len(items) > 0 && items[0].key == w.Key {
			if ref := items[0].ref; ref.Number != 0 {
				e.garbage.Refs = append(e.garbage.Refs, ref)
			}
			items = items[1:]
		}
		if w.Value != nil {
			out = append(out, item{key: w.Key, value: w.Value, stamp: e.stamp})
		}
	}
	return append(out, items...)
}

// paginate shares items evenly among as few pages as hold them, and appends those to parents.
func paginate(parents, items []item, height byte) []item {
	for left := sizeOf(items); len(items) > 0; {
		share := left / ((left + maxPageBytes - 1) / maxPageBytes)
		parent, n := item{key: items[0].key}, 0
		for size := 0; n < len(items) && (size < share || n < 2); n++ {
			size, left = size+items[n].size(), left-items[n].size()
			parent.stamp = max(parent.stamp, items[n].stamp)
		}
		parent.child = &page{items[:n:n], height}
		parents, items = append(parents, parent), items[n:]
	}
	return parents
}

// Save adds what the tree has only in memory to group. It returns the same map, in a form that
// may be used once the group has been written.
func (t BTree) Save(group *blobs.Group) (BTree, error) {
	err := t.save(&t.root, group)
	return t, err
}

func (t BTree) save(it *item, group *blobs.Group) error {
	if len(it.value) > maxInlineBytes {
		it.value, it.ref = nil, group.Add(it.value)
	}
	if it.child == nil {
		return nil
	}
	p := page{slices.Clone(it.child.items), it.child.height}
	for i := range p.items {
		if err := t.save(&p.items[i], group); err != nil {
			return err
		}
	}
	data := p.encode()
	it.child, it.ref = nil, group.Add(data)
	_, err := t.source.keep(it.ref, data)
	return err
}
