package posix

import (
	"context"
	"errors"

	"votefs/fs/schema"
)

var errOvertaken = errors.New("the block has been rewritten meanwhile")

// compact rewrites the fragments in some blocks. The write has succeeded whatever happens here, and the next write to
// a block that stays fragmented tries again.
func (f *File) compact(ctx context.Context, indexes []uint64) {
	for _, index := range indexes {
		if err := f.compactBlock(ctx, index); err != nil {
			f.tree.options.Log.Debug("cannot compact a block", "inode", f.opened.ino, "error", err)
			return
		}
	}
}

func (f *File) compactBlock(ctx context.Context, index uint64) error {
	t := f.tree
	var fragments schema.Block
	err := t.run(ctx, func(tx Txn) error {
		n, err := f.inode(tx)
		if err != nil {
			return err
		}
		block, err := tx.block(&n, index)
		fragments = block.Fragments()
		return err
	})
	if err != nil || len(fragments) == 0 {
		return err
	}
	data, err := t.session.ReadPayloads(ctx, fragments.Payloads())
	if err != nil {
		return err
	}
	gathered, extents := fragments.Gather(data)
	payload := t.session.NewPayload(gathered)
	return t.run(ctx, func(tx Txn) error {
		n, err := f.edit(tx)
		if err != nil {
			return err
		}
		old, err := tx.block(&n, index)
		if err != nil {
			return err
		}
		block, ok := old.Swap(fragments, extents, tx.Add(payload))
		if !ok {
			return errOvertaken
		}
		tx.setBlock(&n, index, old, block)
		tx.Save(&n)
		return nil
	})
}
