package snapshot

import (
	"context"

	"google.golang.org/protobuf/proto"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/replica/wire"
	"votefs/store/base/span"
)

const countPage = 1024

func editQuota(tx posix.Txn, edit func(*wire.Quota)) (*wire.Quota, error) {
	quota := &wire.Quota{}
	entry, _ := tx.Get(wire.QuotaKey)
	_ = proto.Unmarshal(entry.Value, quota) // one that is damaged can be replaced
	edit(quota)
	value, err := proto.Marshal(quota)
	tx.Put(wire.QuotaKey, session.Entry{Value: value})
	return quota, err
}

// SetQuota changes those limits that are not nil. The first time, it also counts what the container has.
func (c *Container) SetQuota(ctx context.Context, bytes, files *int64) (quota *wire.Quota, err error) {
	if c.tree.Session().FirstLevel() {
		return nil, session.ErrFirstLevel
	}
	err = c.commit(ctx, func(tx posix.Txn) (err error) {
		quota, err = editQuota(tx, func(q *wire.Quota) {
			if bytes != nil {
				q.Bytes = *bytes
			}
			if files != nil {
				q.Files = *files
			}
		})
		return err
	})
	if err == nil && quota.Recounts == 0 {
		_, err = c.Recount(ctx, func() error { return nil })
	}
	return quota, err
}

// Recount corrects the usage of a container that has a quota, while it is in use, and returns by how much. A snapshot shows
// both the files and what they were counted as, and later changes are counted rightly. pause is called between pages.
func (c *Container) Recount(ctx context.Context, pause func() error) (correction *wire.Usage, err error) {
	before, limited := &wire.Quota{}, false
	if err := c.tree.Run(ctx, func(tx posix.Txn) error {
		var entry session.Entry
		entry, limited = tx.Get(wire.QuotaKey)
		return proto.Unmarshal(entry.Value, before)
	}); err != nil || !limited {
		return nil, err
	}
	if err := c.at(ctx, "", func(s session.Snapshot) (err error) {
		correction, err = miscount(ctx, c.tree.Reading(s), pause)
		return err
	}); err != nil {
		return nil, err
	}
	return correction, c.commit(ctx, func(tx posix.Txn) error {
		_, err := editQuota(tx, func(q *wire.Quota) {
			if q.Recounts == before.Recounts { // or another has made the same correction
				q.Recounts++
				tx.Grow(correction.Bytes, correction.Files)
				tx.Exempt()
			}
		})
		return err
	})
}

func miscount(ctx context.Context, view *posix.Tree, pause func() error) (*wire.Usage, error) {
	counted, missing := &wire.Usage{}, &wire.Usage{}
	for rest := schema.Everything; !rest.Empty(); {
		entries, next, err := view.Session().ScanUnlocked(ctx, rest, countPage)
		if err == nil {
			err = pause()
		}
		if err != nil {
			return nil, err
		}
		for _, e := range entries {
			if n := (posix.Inode{Ino: schema.Inode(e.Key)}); schema.IsPrefix(e.Key) {
				n.Prefix, _ = schema.DecodePrefix(e.Value) // one that is damaged counts as empty
				bytes, files := n.Usage()
				missing.Bytes, missing.Files = missing.Bytes+bytes, missing.Files+files
			}
		}
		rest.Lo = next
		if ino := schema.Inode(next); schema.Everything.Has(next) && next > schema.PrefixKey(ino) {
			rest.Lo = span.After(schema.OpenKey(ino))
		}
	}
	err := view.Run(ctx, func(tx posix.Txn) error {
		entry, _ := tx.Get(wire.UsageKey)
		return proto.Unmarshal(entry.Value, counted)
	})
	return &wire.Usage{Bytes: missing.Bytes - counted.Bytes, Files: missing.Files - counted.Files}, err
}
