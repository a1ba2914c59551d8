package pages

import (
	"errors"

	"votefs/store/base/span"
	"votefs/store/engine/blobs"
	"votefs/store/record"
)

// Salvage returns the keys of r in a saved tree, less those below damaged pages, and calls keep with every blob that
// the result still has. It fails if the root is damaged.
func (t BTree) Salvage(r span.Range, keep func(blobs.Ref)) (BTree, error) {
	if t.empty() {
		return t, nil
	}
	root, err := t.salvage(t.root, r, keep)
	return BTree{t.source, root}, err
}

// salvage returns what is to stand in place of an item, which has neither child nor ref if that is nothing.
func (t BTree) salvage(parent item, r span.Range, keep func(blobs.Ref)) (item, error) {
	p, err := t.source.child(&parent)
	if err != nil {
		return item{}, err
	}
	var items []item
	changed := false
	for _, it := range p.items {
		kept := r.Has(it.key)
		if p.height > 0 {
			it, err = t.salvage(it, r, keep)
			if err != nil && !errors.Is(err, record.ErrCorrupt) {
				return item{}, err
			}
			kept = it.child != nil || it.ref.Number != 0
		} else if kept && it.ref.Number != 0 {
			keep(it.ref)
		}
		changed = changed || !kept || it.child != nil
		if kept {
			items = append(items, it)
		}
	}
	switch {
	case len(items) == 0:
		return item{}, nil
	case changed:
		return item{key: items[0].key, stamp: parent.stamp, child: &page{items, p.height}}, nil
	}
	keep(parent.ref)
	return parent, nil
}
