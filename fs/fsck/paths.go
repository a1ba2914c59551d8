package fsck

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

var errAllNamed = errors.New("every inode has been named")

// CheckBelow checks an inode and all that lies below it in the container, as far as that can be done without
// reading the rest: links are not counted. It passes the keys of each inode to first, before it reads them.
func (c *Checker) CheckBelow(ctx context.Context, ino uint64, first func(span.Range) error) error {
	c.rounds = 0
	return c.inRound(ctx, func() error { return c.visit(ctx, []nameRecord{{Child: schema.Child{Ino: ino}}}, nil, first) })
}

// visit checks what names stand for, and descends. The first call has no key for its name.
func (c *Checker) visit(ctx context.Context, names []nameRecord, above []uint64, first func(span.Range) error) error {
	slices.SortFunc(names, func(a, b nameRecord) int { return cmp.Compare(a.Ino, b.Ino) })
	isDir := map[uint64]bool{}
	for rest := names; len(rest) > 0; {
		// The files of a directory are often neighbours, which can be read together.
		n := 1
		for n < len(rest) && rest[n].Ino <= rest[n-1].Ino+1 {
			n++
		}
		keys := schema.Inodes(rest[0].Ino, rest[n-1].Ino+1)
		if err := first(keys); err != nil {
			return err
		}
		if err := c.eachSuite(ctx, keys, func(nameRecord) {}, func(d *digest) error {
			isDir[d.Ino] = d.names > 0
			return c.checkSuite(ctx, d)
		}); err != nil {
			return err
		}
		rest = rest[n:]
	}
	for _, name := range names {
		var err error
		if descend, found := isDir[name.Ino]; !found && name.key != "" {
			err = c.resolve(ctx, dangling(name))
		} else if descend && !slices.Contains(above, name.Ino) {
			err = c.visitChildren(ctx, name.Ino, append(above, name.Ino), first)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Checker) visitChildren(ctx context.Context, dir uint64, above []uint64, first func(span.Range) error) error {
	for keys := schema.Names(dir); !keys.Empty(); {
		entries, next, err := c.readUnlocked(ctx, keys)
		if err != nil {
			return err
		}
		var names []nameRecord
		for _, entry := range entries {
			if child, err := schema.DecodeChild(entry.Value); err == nil && !c.tree.IsForeign(child.Ino) {
				names = append(names, nameRecord{entry.Key, child})
			}
		}
		if err := c.visit(ctx, names, above, first); err != nil {
			return err
		}
		keys.Lo = next
	}
	return nil
}

// Paths returns a path from the container's root for each of the inodes that has one.
func (c *Checker) Paths(ctx context.Context, inodes []uint64) (paths map[uint64]string, err error) {
	paths = map[uint64]string{}
	return paths, c.inRound(ctx, func() error {
		names := map[uint64]string{}
		if err := c.findNames(ctx, schema.Everything, inodes, names); err != nil {
			return err
		}
		for _, ino := range inodes {
			path, at, way := "", ino, map[uint64]bool{}
			for ; at != c.tree.Root() && names[at] != "" && !way[at]; at = schema.Inode(names[at]) {
				path, way[at] = "/"+schema.Name(names[at])+path, true
				if err := c.nameDirectory(ctx, schema.Inode(names[at]), names); err != nil {
					return err
				}
			}
			if at == c.tree.Root() {
				paths[ino] = cmp.Or(path, "/")
			}
		}
		return nil
	})
}

func (c *Checker) nameDirectory(ctx context.Context, dir uint64, names map[uint64]string) error {
	if names[dir] != "" {
		return nil
	}
	n, err := c.inodeUnlocked(ctx, dir)
	if err != nil {
		return err
	}
	return c.findNames(ctx, schema.Names(n.Parent), []uint64{dir}, names)
}

// findNames adds to names the first key among keys that stands for each of the inodes.
func (c *Checker) findNames(ctx context.Context, keys span.Range, inodes []uint64, names map[uint64]string) error {
	sought := map[uint64]bool{}
	for _, ino := range inodes {
		sought[ino] = true
	}
	delete(sought, c.tree.Root())
	if len(sought) == 0 {
		return nil
	}
	err := c.each(ctx, keys, func(entry session.Entry) error {
		if !schema.IsName(entry.Key) {
			return nil
		}
		if child, err := schema.DecodeChild(entry.Value); err == nil && sought[child.Ino] {
			names[child.Ino] = entry.Key
			delete(sought, child.Ino)
			if len(sought) == 0 {
				return errAllNamed
			}
		}
		return nil
	})
	if errors.Is(err, errAllNamed) {
		return nil
	}
	return err
}
