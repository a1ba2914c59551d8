package posix

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"votefs/fs/schema"
	"votefs/replica/session"
)

// seekBatch is how many blocks a search for a hole looks at in one transaction.
const seekBatch = 1024

var zeros = make([]byte, schema.BlockSize)

// A piece is an extent and where in the file it starts.
type piece struct {
	schema.Extent
	offset uint64
}

func blocksUpTo(offset uint64) uint64 { return (offset + schema.BlockSize - 1) / schema.BlockSize }

// within returns the part of the file from lo up to hi that lies in a block, as offsets in that block.
func within(index, lo, hi uint64) (from, to uint32) {
	base := index * schema.BlockSize
	return uint32(max(lo, base) - base), uint32(min(hi, base+schema.BlockSize) - base)
}

// pieces returns the data from lo up to hi, looking at no more than limit blocks, and how far that took it.
func (tx Txn) pieces(ino, lo, hi uint64, limit int) (found []piece, end uint64, err error) {
	entries := tx.Scan(schema.Blocks(ino, lo/schema.BlockSize, blocksUpTo(hi)), limit)
	found = make([]piece, 0, len(entries))
	for _, entry := range entries {
		block, err := schema.DecodeBlock(entry)
		if err != nil {
			return nil, 0, damaged(entry.Key, err)
		}
		index := schema.Number(entry.Key)
		for _, e := range block {
			e = e.Clip(within(index, lo, hi))
			if e.Len > 0 {
				found = append(found, piece{e, index*schema.BlockSize + uint64(e.At)})
			}
		}
	}
	if len(entries) == limit {
		hi = min(hi, (schema.Number(entries[limit-1].Key)+1)*schema.BlockSize)
	}
	return found, hi, nil
}

// Read returns up to size bytes from offset, in parts that the caller must not change.
func (f *File) Read(ctx context.Context, offset uint64, size int) ([][]byte, error) {
	for {
		var pieces []piece
		var end uint64
		err := f.tree.run(ctx, func(tx Txn) error {
			n, err := f.inode(tx)
			pieces, end = nil, min(n.Size, offset+uint64(size))
			if err == nil && offset < end {
				pieces, _, err = tx.pieces(n.Ino, offset, end, size/schema.BlockSize+2)
			}
			return err
		})
		if err != nil {
			return nil, err
		}
		parts, err := f.tree.assemble(ctx, pieces, offset, end)
		if !errors.Is(err, session.ErrGone) {
			return parts, err
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
}

// assemble fetches the pieces' bytes, and fills the holes between them from offset up to end.
func (t *Tree) assemble(ctx context.Context, pieces []piece, offset, end uint64) (parts [][]byte, err error) {
	refs := make([]*session.Ref, 0, len(pieces))
	for _, p := range pieces {
		if !slices.Contains(refs, p.Payload) {
			refs = append(refs, p.Payload)
		}
	}
	var data [][]byte
	if len(refs) > 0 {
		data, err = t.session.ReadPayloads(ctx, refs)
		if err != nil {
			return nil, err
		}
	}
	parts = make([][]byte, 0, len(pieces)+1)
	holeUpTo := func(to uint64) {
		for offset < to {
			n := min(to-offset, schema.BlockSize)
			parts, offset = append(parts, zeros[:n]), offset+n
		}
	}
	for _, p := range pieces {
		holeUpTo(p.offset)
		parts = append(parts, data[slices.Index(refs, p.Payload)][p.Skip:p.Skip+p.Len])
		offset += uint64(p.Len)
	}
	holeUpTo(end)
	return parts, nil
}

// SeekData returns the first offset, at or after the given one, that lies in a page with data.
func (f *File) SeekData(ctx context.Context, offset uint64) (found uint64, err error) {
	err = f.tree.run(ctx, func(tx Txn) error {
		n, err := f.inode(tx)
		if err != nil {
			return err
		}
		if offset >= n.Size {
			return syscall.ENXIO
		}
		// The first block may have data only before offset.
		pieces, _, err := tx.pieces(n.Ino, pageStart(offset), n.Size, 2)
		if err != nil {
			return err
		}
		if len(pieces) == 0 {
			return syscall.ENXIO
		}
		found = max(offset, pageStart(pieces[0].offset))
		return nil
	})
	return found, err
}

// SeekHole returns the first offset, at or after the given one, that lies in a page without data or at the end.
func (f *File) SeekHole(ctx context.Context, offset uint64) (uint64, error) {
	for from, first := offset, true; ; first = false {
		var at, end, size uint64
		err := f.tree.run(ctx, func(tx Txn) error {
			n, err := f.inode(tx)
			at, end, size = pageStart(from), n.Size, n.Size
			if err != nil || from >= size {
				return err
			}
			var pieces []piece
			pieces, end, err = tx.pieces(n.Ino, at, size, seekBatch)
			for _, p := range pieces {
				if pageStart(p.offset) <= at {
					at = pageStart(p.offset + uint64(p.Len) + schema.PageSize - 1)
				}
			}
			return err
		})
		switch {
		case err != nil:
			return 0, err
		case first && offset >= size:
			return 0, syscall.ENXIO
		case at < end || end == size:
			return max(offset, min(at, size)), nil
		}
		from = end
	}
}

func pageStart(offset uint64) uint64 { return offset - offset%schema.PageSize }
