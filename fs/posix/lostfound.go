package posix

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"time"

	"votefs/fs/schema"
	"votefs/store/base/span"
)

const (
	lostFound  = "lost+found"
	reportName = "changes.txt"
)

// saveDiversion saves diverted changes in a new directory under lost+found, and returns its path.
func (t *Tree) saveDiversion(ctx context.Context, w *diversion) (string, error) {
	// A try that ran out of space would leave a part behind, and so would each later one.
	text := w.report()
	bytes := len(text)
	for _, data := range w.payloads {
		bytes += len(data)
	}
	if err := t.checkRoom(bytes); err != nil {
		return "", err
	}
	private := t.privateDir()
	top, topName, err := t.openLostFound(ctx)
	if err != nil {
		return "", err
	}
	name := time.Now().UTC().Format("20060102T150405.000Z") + "-" + strings.ReplaceAll(t.options.Node, "/", "_")
	dir, err := t.makeUnasked(ctx, top, name, private)
	if err != nil {
		return "", err
	}
	report := &divertedFile{writes: []divertedWrite{{0, text}}, Inode: Inode{Prefix: schema.Prefix{
		Mode: syscall.S_IFREG | 0o600, Uid: private.Owner.Uid, Gid: private.Owner.Gid, Size: uint64(len(text)),
	}}}
	if _, err := t.restore(ctx, dir, reportName, report); err != nil {
		return "", err
	}
	files := w.files()
	restored := map[uint64]uint64{}
	for _, ino := range slices.Sorted(maps.Keys(files)) {
		if err := t.restoreBelow(ctx, dir, files, ino, restored); err != nil {
			return "", err
		}
	}
	if err := t.session.Sync(ctx); err != nil {
		return "", err
	}
	return "/" + topName + "/" + name, nil
}

// privateDir describes lost+found and the directories in it, whose contents have left those that protected them.
func (t *Tree) privateDir() Spec { return Spec{Owner: t.options.Owner, Mode: syscall.S_IFDIR | 0o700} }

// LostFound finds or makes lost+found in a tree of NewUnmounted, which has reserved no inode numbers so far.
func (t *Tree) LostFound(ctx context.Context) (ino uint64, err error) {
	t.background.Go(t.reserveNumbers)
	ino, _, err = t.openLostFound(exempt{ctx})
	return ino, err
}

// openLostFound finds or makes lost+found, under another name if something else has that one.
func (t *Tree) openLostFound(ctx context.Context) (ino uint64, name string, err error) {
	for i := 0; ; i++ {
		name = lostFound
		if i > 0 {
			name = fmt.Sprint(lostFound, ".", i)
		}
		ino, err = t.makeUnasked(ctx, t.root, name, t.privateDir())
		if !errors.Is(err, syscall.EEXIST) {
			return ino, name, err
		}
		var child schema.Child
		err = t.run(ctx, func(tx Txn) (err error) {
			child, err = tx.Child(schema.NameKey(t.root, name))
			return err
		})
		if err != nil || child.IsDir() && !t.IsForeign(child.Ino) {
			return child.Ino, name, err
		}
	}
}

// restoreBelow restores a file inside the restored copy of its directory or, if there is none, in top.
func (t *Tree) restoreBelow(ctx context.Context, top uint64, files map[uint64]*divertedFile, ino uint64, restored map[uint64]uint64) (err error) {
	s := files[ino]
	if _, done := restored[ino]; done {
		return nil
	}
	dir, name := top, fmt.Sprint(ino)
	if files[s.dir] != nil {
		if err := t.restoreBelow(ctx, top, files, s.dir, restored); err != nil {
			return err
		}
		dir, name = restored[s.dir], s.name
	} else if s.name != "" {
		name += "-" + s.name
	}
	restored[ino], err = t.restore(ctx, dir, name[:min(len(name), schema.MaxNameBytes)], s)
	return err
}

func (t *Tree) restore(ctx context.Context, dir uint64, name string, s *divertedFile) (uint64, error) {
	spec := Spec{Owner: Owner{s.Uid, s.Gid}, Mode: s.Mode &^ (syscall.S_ISUID | syscall.S_ISGID), Rdev: s.Rdev, Target: s.Target}
	ino, err := t.makeUnasked(ctx, dir, name, spec)
	if err != nil || !s.IsRegular() {
		return ino, err
	}
	f := t.Handle(ino)
	defer f.Close()
	for _, w := range s.writes {
		for at := 0; at < len(w.data); at += MaxWriteBytes {
			part := w.data[at:min(len(w.data), at+MaxWriteBytes)]
			if err := f.Write(ctx, part, w.offset+uint64(at), WriteFlags{}); err != nil {
				return 0, err
			}
		}
	}
	err = t.run(ctx, func(tx Txn) error {
		n, err := tx.Edit(ino)
		n.Size = max(n.Size, s.Size)
		tx.Save(&n)
		return err
	})
	t.kernel.MarkPagesStale(ino)
	t.kernel.Recall(schema.Body(ino))
	return ino, err
}

// makeUnasked creates an inode behind the kernel's back, and then tells it.
func (t *Tree) makeUnasked(ctx context.Context, dir uint64, name string, spec Spec) (uint64, error) {
	key, err := nameKey(dir, name)
	if err != nil {
		return 0, err
	}
	ino, err := t.runNew(ctx, func(tx Txn, ino uint64) error {
		_, err := tx.make(key, ino, spec, creator{})
		return err
	})
	t.kernel.Recall(schema.Body(dir))
	t.kernel.Recall(span.Key(key))
	return ino, err
}
