package posix

import (
	"context"
	"errors"
	"path"
	"strings"
	"syscall"

	"votefs/fs/schema"
)

// Paths works on paths from the filesystem's root, outside any mount. It follows no symbolic link, and is not safe for
// concurrent use.
type Paths struct {
	open  Sessions
	owner Owner
	trees map[uint16]*Tree
}

// NewPaths returns a Paths that opens one session for each container that it meets. owner gets what it creates.
func NewPaths(open Sessions, owner Owner) *Paths { return &Paths{open, owner, map[uint16]*Tree{}} }

// Close closes the sessions.
func (p *Paths) Close(ctx context.Context) (err error) {
	for _, t := range p.trees {
		err = errors.Join(err, t.Close(ctx))
	}
	return err
}

func (p *Paths) tree(container uint16) (*Tree, error) {
	if t := p.trees[container]; t != nil {
		return t, nil
	}
	t, err := NewUnmounted(p.open, "", container, p.owner)
	if err != nil {
		return nil, err
	}
	p.trees[container] = t
	return t, nil
}

// Split returns the names on a path.
func Split(name string) []string {
	return strings.FieldsFunc(path.Clean("/"+name), func(r rune) bool { return r == '/' })
}

// Descend follows names from the container's root until they end or lead out of it. It returns every inode on the way,
// the root first.
func (tx Txn) Descend(names []string) (way []schema.Child, err error) {
	at := schema.Child{Ino: tx.tree.root, Type: syscall.S_IFDIR}
	for way = append(way, at); len(names) > 0 && !tx.tree.IsForeign(at.Ino); way, names = append(way, at), names[1:] {
		if !at.IsDir() {
			return nil, syscall.ENOTDIR
		}
		key, err := nameKey(at.Ino, names[0])
		if err != nil {
			return nil, err
		}
		at, err = tx.Child(key)
		if err != nil {
			return nil, err
		}
		if at.Ino == 0 {
			return nil, syscall.ENOENT
		}
	}
	return way, nil
}

// walk returns the inode that names lead to, and those of them that lie below its container's root. It does not ask a
// container about its own root.
func (p *Paths) walk(ctx context.Context, names []string) (ino uint64, inside []string, err error) {
	for ino = schema.Root(0); len(names) > 0; {
		t, err := p.tree(schema.Container(ino))
		if err != nil {
			return 0, nil, err
		}
		var way []schema.Child
		err = t.run(ctx, func(tx Txn) (err error) {
			way, err = tx.Descend(names)
			return err
		})
		if err != nil {
			return 0, nil, err
		}
		ino = way[len(way)-1].Ino
		if !t.IsForeign(ino) {
			break
		}
		names = names[len(way)-1:]
	}
	return ino, names, nil
}

// Resolve returns the inode at a path.
func (p *Paths) Resolve(ctx context.Context, path string) (uint64, error) {
	ino, _, err := p.walk(ctx, Split(path))
	return ino, err
}

// EnsureDir makes a directory that all can read, unless something is there. It is to be called once.
func (p *Paths) EnsureDir(ctx context.Context, path string) error {
	at, err := p.locate(ctx, path)
	if err != nil {
		return err
	}
	var found junctionState
	if err := at.commit(ctx, func(_ Txn, state junctionState) error {
		found = state
		return nil
	}); err != nil || found.child.Ino != 0 {
		return err
	}
	at.tree.background.Go(at.tree.reserveNumbers)
	if _, err := at.tree.runNew(ctx, func(tx Txn, ino uint64) error {
		_, err := tx.make(found.key, ino, Spec{Owner: p.owner, Mode: syscall.S_IFDIR | 0o755}, creator{})
		return err
	}); err != nil && !errors.Is(err, syscall.EEXIST) {
		return err
	}
	return at.tree.sync(ctx)
}
