package pages

import (
	"encoding/binary"
	"fmt"
	"sort"
	"unsafe"

	"votefs/store/base/codec"
	"votefs/store/engine/blobs"
	"votefs/store/record"
)

const (
	minPageBytes, maxPageBytes = 2 << 10, 8 << 10
	// A longer value is a blob of its own.
	maxInlineBytes = 768
	// itemBytes is about what an item's encoding adds to its key and an inline value.
	itemBytes = 16
)

// page is never changed once a BTree has it.
type page struct {
	items  []item
	height byte // 0 for a leaf
}

// item is a key with its value or, above the leaves, the first key of a child. The value or child is
// in memory if ref is zero.
type item struct {
	key   string
	value []byte
	child *page
	ref   blobs.Ref
	stamp uint64 // of the last write to the key, or to any key of the child
}

func (it *item) size() int {
	if len(it.value) > maxInlineBytes {
		return itemBytes + len(it.key)
	}
	return itemBytes + len(it.key) + len(it.value)
}

func sizeOf(items []item) (size int) {
	for i := range items {
		size += items[i].size()
	}
	return size
}

// floor returns the place of the last item at or below key, or -1.
func (p *page) floor(key string) int {
	return sort.Search(len(p.items), func(i int) bool { return p.items[i].key > key }) - 1
}

// encode lays out the height and the number of items, then each one's key, stamp and value. An empty
// value is followed by a Ref. Children and long values must have been given theirs.
func (p *page) encode() []byte {
	data := binary.AppendUvarint(append(make([]byte, 0, sizeOf(p.items)+itemBytes*len(p.items)/2+8), p.height), uint64(len(p.items)))
	for i := range p.items {
		it := &p.items[i]
		data = codec.Append(binary.AppendUvarint(codec.Append(data, it.key), it.stamp), it.value)
		if it.value == nil {
			data = it.ref.Append(data)
		}
	}
	return data
}

// decode returns a page that points into data.
func decode(data []byte) (*page, error) {
	r := codec.Reader{Rest: data}
	height, count := r.Number(), r.Number()
	if height > maxHeight || count == 0 || count > uint64(len(data)) {
		return nil, fmt.Errorf("%w: not a page", record.ErrCorrupt)
	}
	p := &page{items: make([]item, count), height: byte(height)}
	for i := range p.items {
		it, key := &p.items[i], r.Bytes()
		it.key, it.stamp, it.value = unsafe.String(unsafe.SliceData(key), len(key)), r.Number(), r.Bytes()
		if it.value == nil {
			it.ref = blobs.ReadRef(&r)
		}
		if r.Bad || i > 0 && it.key <= p.items[i-1].key || it.ref.Number == 0 && (it.value == nil || height > 0) {
			return nil, fmt.Errorf("%w: item %d of a page cannot be read", record.ErrCorrupt, i)
		}
	}
	return p, nil
}

const maxHeight = 32
