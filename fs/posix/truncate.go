package posix

import (
	"context"
	"errors"
	"syscall"

	"golang.org/x/sys/unix"

	"votefs/fs/schema"
	"votefs/store/base/span"
)

const (
	// maxClearBlocks is the most blocks that one transaction removes unseen, and clearBatch the most that it
	// reads and removes.
	maxClearBlocks = 8192
	clearBatch     = 8192
)

// errTrimming says that a file cannot grow until the blocks beyond its end are gone.
var errTrimming = errors.New("the file is being trimmed")

// runResizing is run for a transaction that may return errTrimming.
func (t *Tree) runResizing(ctx context.Context, ino uint64, fn func(Txn) error) error {
	for {
		if err := t.run(ctx, fn); !errors.Is(err, errTrimming) {
			return err
		}
		if err := t.trim(ctx, ino); err != nil {
			return err
		}
	}
}

// resize changes the size at once. If that frees more than a transaction can remove, trim does the rest.
func (tx Txn) resize(n *Inode, size uint64) error {
	switch {
	case n.IsDir():
		return syscall.EISDIR
	case !n.IsRegular():
		return syscall.EINVAL
	case size > schema.MaxFileBytes:
		return syscall.EFBIG
	case size > n.Size && n.Flags&schema.Trimming != 0:
		return errTrimming
	case size < n.Size:
		if err := tx.punchBlock(n, size/schema.BlockSize, size, blocksUpTo(size)*schema.BlockSize); err != nil {
			return err
		}
		n.Size = size
		if err := tx.trimStep(n); err != nil {
			return err
		}
	}
	n.Size = size
	n.Wrote(tx.tree.id, tx.now)
	return nil
}

func (tx Txn) trimStep(n *Inode) error {
	n.Flags &^= schema.Trimming
	reached, err := tx.clearBlocks(n, blocksUpTo(n.Size), schema.EndBlock)
	if reached < schema.EndBlock {
		n.Flags |= schema.Trimming
	}
	return err
}

func (t *Tree) trim(ctx context.Context, ino uint64) (err error) {
	for again := true; again && err == nil; {
		err = t.run(ctx, func(tx Txn) error {
			again = false
			n, err := tx.Edit(ino)
			if err != nil || n.Flags&schema.Trimming == 0 {
				return err
			}
			err = tx.trimStep(&n)
			again = n.Flags&schema.Trimming != 0
			tx.Save(&n)
			return err
		})
	}
	return err
}

// trimSoon gives the space back. If it fails, whoever next extends or removes the file does so.
func (t *Tree) trimSoon(ino uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.spawnLocked(func() {
		if err := t.trim(t.ctx, ino); err != nil {
			t.options.Log.Debug("cannot trim a file", "inode", ino, "error", err)
		}
	})
}

// clearBlocks removes blocks from index lo up to hi, as many as one transaction should, and returns how far it got.
func (tx Txn) clearBlocks(n *Inode, lo, hi uint64) (reached uint64, err error) {
	if n.Blocks == 0 || lo >= hi {
		return hi, nil
	}
	if lo == 0 && hi == schema.EndBlock && n.Blocks <= maxClearBlocks {
		tx.Clear(schema.Blocks(n.Ino, lo, hi))
		tx.Clearing(n.Blocks)
		n.Blocks, n.Pages = 0, 0
		return hi, nil
	}
	entries := tx.Scan(schema.Blocks(n.Ino, lo, hi), clearBatch)
	if len(entries) == 0 {
		return hi, nil
	}
	for _, entry := range entries {
		block, err := schema.DecodeBlock(entry)
		if err != nil {
			return lo, damaged(entry.Key, err)
		}
		n.Blocks, n.Pages = n.Blocks-1, n.Pages-block.Pages()
	}
	tx.Clearing(uint64(len(entries)))
	last := entries[len(entries)-1].Key
	tx.Clear(span.Range{Lo: entries[0].Key, Hi: span.After(last)})
	if len(entries) == clearBatch {
		return schema.Number(last) + 1, nil
	}
	return hi, nil
}

// punchBlock removes from one block what lies from lo up to hi in the file.
func (tx Txn) punchBlock(n *Inode, index, lo, hi uint64) error {
	from, to := within(index, lo, hi)
	if from >= to {
		return nil
	}
	old, err := tx.block(n, index)
	if err == nil {
		tx.setBlock(n, index, old, old.Punch(from, to))
	}
	return err
}

// punch makes a hole from lo up to hi, or the first part of it, and returns how far it got.
func (tx Txn) punch(n *Inode, lo, hi uint64) (reached uint64, err error) {
	first, end := blocksUpTo(lo), hi/schema.BlockSize
	if lo%schema.BlockSize != 0 {
		if err := tx.punchBlock(n, first-1, lo, hi); err != nil {
			return lo, err
		}
	}
	if cleared, err := tx.clearBlocks(n, first, end); err != nil || cleared < end {
		return cleared * schema.BlockSize, err
	}
	if end >= first {
		err = tx.punchBlock(n, end, lo, hi)
	}
	return hi, err
}

// Allocate is fallocate. It checks that the space is there but cannot set it aside, since every write takes new space.
func (f *File) Allocate(ctx context.Context, offset, length uint64, mode uint32, dropSetID bool) error {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	end := offset + length
	if mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return syscall.EOPNOTSUPP
	}
	if end > schema.MaxFileBytes {
		return syscall.EFBIG
	}
	space := f.tree.Space()
	for offset < end {
		var reached uint64
		err := f.tree.runResizing(ctx, f.opened.ino, func(tx Txn) error {
			n, err := f.edit(tx)
			if err != nil {
				return err
			}
			oldMode := n.Mode
			reached, n.Ctime = end, tx.now
			if mode&zeroing != 0 {
				reached, err = tx.punch(&n, offset, end)
				n.Wrote(f.tree.id, tx.now)
			} else {
				err = space.refusal(length - min(length, n.Pages*schema.PageSize))
			}
			if err == nil && mode&unix.FALLOC_FL_KEEP_SIZE == 0 && end > n.Size {
				err = tx.resize(&n, end)
			}
			if err == nil {
				err = tx.dropPrivileges(&n, dropSetID)
			}
			tx.saveData(&n, oldMode, "fallocate")
			return err
		})
		if err != nil {
			return err
		}
		offset = reached
	}
	return nil
}
