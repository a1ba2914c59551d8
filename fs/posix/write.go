package posix

import (
	"bytes"
	"context"
	"errors"
	"syscall"
	"time"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// MaxWriteBytes is the most that one Write takes.
const MaxWriteBytes = 1 << 20

// errMoved says that the end of the file is not where the payloads were cut for.
var errMoved = errors.New("the end of the file has moved")

// WriteFlags says how bytes are written.
type WriteFlags struct {
	Append    bool // at the true end of the file; the offset is only a guess
	FromCache bool // pages of a shared mapping, which never extend the file
	DropSetID bool
}

// A chunk is the part of a write that falls in one block.
type chunk struct {
	payload *session.Payload
	size    uint32
}

func (t *Tree) cut(data []byte, offset uint64) []chunk {
	chunks := make([]chunk, 0, len(data)/schema.BlockSize+2)
	for room := schema.BlockSize - int(offset%schema.BlockSize); len(data) > 0; room = schema.BlockSize {
		n := min(room, len(data))
		chunks = append(chunks, chunk{t.session.NewPayload(bytes.Clone(data[:n])), uint32(n)})
		data = data[n:]
	}
	return chunks
}

// Write writes all of data in one transaction. It does not keep data.
func (f *File) Write(ctx context.Context, data []byte, offset uint64, how WriteFlags) error {
	t := f.tree
	var begun *appending
	for len(data) > 0 {
		chunks := t.cut(data, offset)
		var fragmented []uint64
		var size uint64
		err := t.runResizing(ctx, f.opened.ino, func(tx Txn) error {
			n, err := f.edit(tx)
			if err != nil {
				return err
			}
			at := offset
			size = n.Size
			if how.Append {
				at = size
			}
			end := at + uint64(len(data))
			fits := len(chunks) == 1 && at/schema.BlockSize == (end-1)/schema.BlockSize
			switch {
			case at != offset && !fits, how.FromCache && end > size:
				return errMoved
			case end > schema.MaxFileBytes:
				return syscall.EFBIG
			case end > size && n.Flags&schema.Trimming != 0:
				return errTrimming
			}
			if how.Append {
				if err := f.admitPiece(tx, len(data), begun); err != nil {
					return err
				}
			}
			mode := n.Mode
			fragmented, err = tx.write(&n, chunks, at)
			if err != nil {
				return err
			}
			if !how.FromCache {
				err = tx.dropPrivileges(&n, how.DropSetID)
			}
			tx.saveData(&n, mode, "write")
			return err
		})
		switch {
		case errors.Is(err, errUndecided):
			begun = f.awaitBarrier()
		case !errors.Is(err, errMoved):
			if err == nil {
				f.compact(ctx, fragmented)
			}
			return err
		case how.Append:
			offset = size
		default:
			data = data[:max(size, offset)-offset]
		}
	}
	return nil
}

// write lays chunks over the file, and returns the blocks that now need compacting.
func (tx Txn) write(n *Inode, chunks []chunk, offset uint64) (fragmented []uint64, err error) {
	for _, c := range chunks {
		index := offset / schema.BlockSize
		old, err := tx.block(n, index)
		if err != nil {
			return nil, err
		}
		block := old.Write(schema.Extent{At: uint32(offset % schema.BlockSize), Len: c.size, Payload: tx.Add(c.payload)})
		tx.setBlock(n, index, old, block)
		if block.Fragments() != nil {
			fragmented = append(fragmented, index)
		}
		offset += uint64(c.size)
	}
	n.Size = max(n.Size, offset)
	n.Wrote(tx.tree.id, tx.now)
	return fragmented, nil
}

// saveData saves an inode whose data has changed. The kernel does not expect that to change the mode.
func (tx Txn) saveData(n *Inode, oldMode uint32, op string) {
	tx.Save(n)
	tx.Note(change{op: op, ino: n.Ino})
	if ino := n.Ino; n.Mode != oldMode {
		tx.Then(func(time.Duration) { tx.tree.kernel.InvalidateAttrs(ino) })
	}
}

// block returns nil for a hole. The prefix guards it.
func (tx Txn) block(n *Inode, index uint64) (schema.Block, error) {
	if n.Blocks == 0 || index >= blocksUpTo(n.Size) {
		return nil, nil
	}
	key := schema.BlockKey(n.Ino, index)
	entry, ok := tx.Peek(key)
	if !ok {
		return nil, nil
	}
	block, err := schema.DecodeBlock(entry)
	return block, damaged(key, err)
}

func (tx Txn) setBlock(n *Inode, index uint64, old, block schema.Block) {
	key := schema.BlockKey(n.Ino, index)
	n.Pages += block.Pages() - old.Pages()
	switch {
	case len(block) > 0:
		tx.Put(key, block.Encode())
		if len(old) == 0 {
			n.Blocks++
		}
	case len(old) > 0:
		tx.Clear(span.Key(key))
		n.Blocks--
	}
}
