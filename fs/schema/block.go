package schema

import (
	"math/bits"
	"slices"
	"sort"

	"votefs/replica/session"
)

const (
	// BlockSize is how many bytes of a file one block entry describes.
	BlockSize = 64 << 10
	// PageSize is the unit in which a file's use of space is counted.
	PageSize = 4 << 10
	// EndBlock is above the index of every block.
	EndBlock = MaxFileBytes/BlockSize + 1

	// A block is compacted once it passes one of these.
	maxExtents       = 64
	maxLoosePayloads = 8
	maxStoredBytes   = 2 * BlockSize
)

// An Extent says that Len bytes at offset At of a block are those from offset Skip of a payload.
type Extent struct {
	At, Len, Skip uint32
	Payload       *session.Ref
}

// End returns the offset after the extent's last byte.
func (e Extent) End() uint32 { return e.At + e.Len }

func (e Extent) same(o Extent) bool {
	return e.At == o.At && e.Len == o.Len && e.Skip == o.Skip && e.Payload.Id == o.Payload.Id
}

// Clip returns the part of e from lo up to hi. Its length is 0 if there is none.
func (e Extent) Clip(lo, hi uint32) Extent {
	lo, hi = max(lo, e.At), min(hi, e.End())
	if lo >= hi {
		return Extent{}
	}
	return Extent{At: lo, Len: hi - lo, Skip: e.Skip + lo - e.At, Payload: e.Payload}
}

// A Block is extents in ascending order that do not overlap. What they leave out reads as zeros.
type Block []Extent

// Punch returns b without the bytes from lo up to hi.
func (b Block) Punch(lo, hi uint32) Block {
	out := make(Block, 0, len(b)+2)
	for _, e := range b {
		for _, part := range [...]Extent{e.Clip(0, lo), e.Clip(hi, BlockSize)} {
			if part.Len > 0 {
				out = append(out, part)
			}
		}
	}
	return out
}

// Write returns b with e laid over it.
func (b Block) Write(e Extent) Block {
	out := b.Punch(e.At, e.End())
	i := sort.Search(len(out), func(i int) bool { return out[i].At >= e.At })
	return slices.Insert(out, i, e)
}

// Pages returns how many pages of b hold data.
func (b Block) Pages() uint64 {
	var used uint32
	for _, e := range b {
		first, last := e.At/PageSize, (e.End()-1)/PageSize
		used |= 1<<(last+1) - 1<<first
	}
	return uint64(bits.OnesCount32(used))
}

// Payloads returns the payloads that b uses, each once.
func (b Block) Payloads() []*session.Ref {
	refs := make([]*session.Ref, 0, len(b))
	for _, e := range b {
		if !slices.Contains(refs, e.Payload) {
			refs = append(refs, e.Payload)
		}
	}
	return refs
}

// Fragments returns the extents that should be rewritten as one payload, or nothing if b is fine as it is. Payloads
// that are large and mostly in use are left alone, so that tiny appends do not rewrite a block over and over.
func (b Block) Fragments() Block {
	if len(b) > maxExtents {
		return b
	}
	if len(b) == 1 {
		return nil
	}
	var loose []*session.Ref
	var stored uint32
	for _, ref := range b.Payloads() {
		var live uint32
		for _, e := range b {
			if e.Payload == ref {
				live += e.Len
			}
		}
		stored += ref.Size
		if live < PageSize || 2*live < ref.Size {
			loose = append(loose, ref)
		}
	}
	if len(loose) <= maxLoosePayloads && stored <= maxStoredBytes {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(b), func(e Extent) bool { return !slices.Contains(loose, e.Payload) })
}

// Gather returns the bytes of one new payload that can stand for all of b, and the extents over it, their Payload
// unset. data holds the bytes of b.Payloads(). Holes are kept unless there are too many.
func (b Block) Gather(data [][]byte) (payload []byte, extents Block) {
	refs := b.Payloads()
	for _, e := range b {
		last := len(extents) - 1
		if last < 0 || extents[last].End() < e.At && len(b) <= maxExtents {
			extents = append(extents, Extent{At: e.At, Skip: uint32(len(payload))})
			last++
		}
		payload = append(payload, make([]byte, e.At-extents[last].End())...)
		payload = append(payload, data[slices.Index(refs, e.Payload)][e.Skip:e.Skip+e.Len]...)
		extents[last].Len = e.End() - extents[last].At
	}
	return payload, extents
}

// Swap returns b with fragments replaced by the extents that Gather made of them, over payload. Whatever has changed
// in b since fragments were taken from it stays as it is. Swap reports false if that leaves no use for payload.
func (b Block) Swap(fragments, gathered Block, payload *session.Ref) (Block, bool) {
	out := slices.Clone(gathered)
	for i := range out {
		out[i].Payload = payload
	}
	intact := 0
	for _, e := range fragments {
		if slices.ContainsFunc(b, e.same) {
			intact++
		} else {
			out = out.Punch(e.At, e.End())
		}
	}
	for _, e := range b {
		if !slices.ContainsFunc(fragments, e.same) {
			out = out.Write(e)
		}
	}
	return out, intact > 0
}

// Encode returns the entry to store.
func (b Block) Encode() session.Entry {
	refs := b.Payloads()
	value := newEncoder(1 + 10*len(b))
	for _, e := range b {
		value = value.uints(uint64(e.At), uint64(e.Len), uint64(e.Skip), uint64(slices.Index(refs, e.Payload)))
	}
	return session.Entry{Value: value, Payloads: refs}
}

// DecodeBlock is the inverse of Encode.
func DecodeBlock(entry session.Entry) (Block, error) {
	d := newDecoder(entry.Value)
	b := make(Block, 0, len(entry.Payloads))
	var end uint32
	for d.more() {
		e := Extent{At: uint32(d.upTo(BlockSize)), Len: uint32(d.upTo(BlockSize)), Skip: uint32(d.upTo(BlockSize))}
		i := d.Number()
		d.require(i < uint64(len(entry.Payloads)))
		if d.Bad {
			break
		}
		e.Payload = entry.Payloads[i]
		d.require(e.Len > 0 && e.At >= end && e.End() <= BlockSize && e.Skip+e.Len <= e.Payload.Size)
		b, end = append(b, e), e.End()
	}
	d.require(len(b) > 0)
	return b, d.finish()
}
