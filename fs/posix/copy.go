package posix

// Within a container, a copy is new entries over the same payloads.

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"votefs/fs/schema"
	"votefs/replica/session"
)

// shareBatch is how many blocks one transaction copies.
const shareBatch = 512

// A stretch is the data of a file from one offset up to another.
type stretch struct {
	pieces   []piece
	from, to uint64
}

// stretch returns the first part of what a file has from an offset on, up to size bytes.
func (tx Txn) stretch(n *Inode, from, size uint64) (s stretch, err error) {
	if from >= n.Size {
		return stretch{from: from, to: from}, nil
	}
	s.from = from
	s.pieces, s.to, err = tx.pieces(n.Ino, from, from+min(size, n.Size-from), shareBatch)
	return s, err
}

// borrow makes n, from offset on, the same as the first part of a stretch, and returns how long that part is.
func (tx Txn) borrow(n *Inode, s stretch, offset uint64) (length uint64, fragmented []uint64, err error) {
	length = s.to - s.from
	allowed := max(tx.Share(), MaxWriteBytes)
	for _, p := range s.pieces {
		if uint64(p.Len) > allowed {
			length = p.offset - s.from
			break
		}
		allowed -= uint64(p.Len)
	}
	switch end := offset + length; {
	case end > schema.MaxFileBytes:
		return 0, nil, syscall.EFBIG
	case end > n.Size && n.Flags&schema.Trimming != 0:
		return 0, nil, errTrimming
	case offset < n.Size:
		reached, err := tx.punch(n, offset, min(end, n.Size))
		if err != nil {
			return 0, nil, err
		}
		if reached < min(end, n.Size) {
			length = reached - offset
		}
	}
	for index, extents := range s.movedTo(offset, length) {
		old, err := tx.block(n, index)
		if err != nil {
			return 0, nil, err
		}
		block := old
		for _, e := range extents {
			block = block.Write(e)
		}
		tx.setBlock(n, index, old, block)
		if block.Fragments() != nil {
			fragmented = append(fragmented, index)
		}
	}
	n.Size = max(n.Size, offset+length)
	return length, fragmented, nil
}

// movedTo yields the blocks, and their extents, that the first length bytes would make at another offset.
func (s stretch) movedTo(offset, length uint64) func(yield func(uint64, schema.Block) bool) {
	return func(yield func(uint64, schema.Block) bool) {
		var index uint64
		var block schema.Block
		borrowed := map[*session.Ref]*session.Ref{}
		for _, p := range s.pieces {
			if borrowed[p.Payload] == nil {
				borrowed[p.Payload] = p.Payload.Borrow()
			}
			start := p.offset - s.from + offset
			for at, end := start, min(start+uint64(p.Len), offset+length); at < end; {
				if at/schema.BlockSize != index && block != nil {
					if !yield(index, block) {
						return
					}
					block = nil
				}
				index = at / schema.BlockSize
				lo, hi := within(index, at, end)
				block = append(block, schema.Extent{At: lo, Len: hi - lo, Skip: p.Skip + uint32(at-start), Payload: borrowed[p.Payload]})
				at += uint64(hi - lo)
			}
		}
		if block != nil {
			yield(index, block)
		}
	}
}

// CopyTo copies up to size bytes into dst, and returns how many. It stops early at the end of the file, with an error or,
// if the bytes cannot be shared, after maxBytes.
func (f *File) CopyTo(ctx context.Context, dst *File, from, to, size, maxBytes uint64, how WriteFlags) (copied uint64, err error) {
	step := f.shareWith
	if _, parent := f.tree.session.Shows(); f.tree != dst.tree && parent != dst.tree.session || dst.tree.session.FirstLevel() {
		step, size = f.writeTo, min(size, maxBytes)
	}
	for copied < size {
		n, err := step(ctx, dst, from+copied, to+copied, size-copied, how)
		if err != nil || n == 0 {
			return copied, err
		}
		copied += n
	}
	return copied, nil
}

func (f *File) writeTo(ctx context.Context, dst *File, from, to, size uint64, how WriteFlags) (uint64, error) {
	parts, err := f.Read(ctx, from, int(min(size, MaxWriteBytes)))
	if err != nil {
		return 0, err
	}
	data := slices.Concat(parts...)
	return uint64(len(data)), dst.Write(ctx, data, to, how)
}

func (f *File) shareWith(ctx context.Context, dst *File, from, to, size uint64, how WriteFlags) (length uint64, err error) {
	var s stretch
	read := func(tx Txn) error {
		n, err := f.inode(tx)
		if err == nil {
			s, err = tx.stretch(&n, from, size)
		}
		return err
	}
	if snapshot, parent := f.tree.session.Shows(); parent != nil {
		if err := f.tree.run(ctx, read); err != nil {
			return 0, err
		}
		read = func(tx Txn) error { return tx.Use(snapshot) }
	}
	if err := dst.tree.checkRoom(0); err != nil {
		return 0, err
	}
	var fragmented []uint64
	err = dst.tree.runResizing(ctx, dst.opened.ino, func(tx Txn) error {
		length, fragmented = 0, nil
		n, err := dst.edit(tx)
		if err == nil {
			err = read(tx)
		}
		if err != nil || s.from == s.to {
			return err
		}
		mode := n.Mode
		if length, fragmented, err = tx.borrow(&n, s, to); err != nil {
			return err
		}
		n.Wrote(tx.tree.id, tx.now)
		err = tx.dropPrivileges(&n, how.DropSetID)
		tx.saveData(&n, mode, "copy")
		return err
	})
	if errors.Is(err, session.ErrNoSnapshot) {
		return 0, syscall.ESTALE
	} else if err == nil {
		dst.compact(ctx, fragmented)
	}
	return length, err
}
