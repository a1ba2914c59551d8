package snapshot

// The map says which keys have changed. Each leads to the paths that it may have affected, and those are then looked up in
// both snapshots.

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"path"
	"slices"
	"strings"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
)

// The kinds of Change.
const (
	Added    = 'A'
	Modified = 'M' // in its contents or its attributes, of which a directory's times and any link count are none
	Deleted  = 'D'
)

// A Change is a difference at one path.
type Change struct {
	Kind rune
	Path string
}

// Diff returns what differs at or below top, in the order of the paths, which are relative to top. An empty to stands for now.
func (c *Container) Diff(ctx context.Context, top, from, to string) (changes []Change, err error) {
	err = c.at(ctx, from, func(a session.Snapshot) error {
		return c.at(ctx, to, func(b session.Snapshot) error {
			d := &differ{top: path.Join("/", top), suspects: map[string]bool{}, homeless: map[uint64]bool{}}
			for i, s := range []session.Snapshot{a, b} {
				d.sides[i] = &side{reader{c.tree.Reading(s)}, map[uint64]string{c.tree.Root(): "/"}}
			}
			if a.Version > b.Version {
				a, b = b, a
			}
			keys := map[string]bool{}
			if err := c.tree.Session().EachChanged(ctx, a, b, schema.Everything, func(key string) {
				if schema.IsName(key) || schema.IsPrefix(key) {
					keys[key] = true
				}
			}); err != nil {
				return err
			}
			changes, err = d.diff(ctx, slices.Sorted(maps.Keys(keys)))
			return err
		})
	})
	return changes, err
}

type differ struct {
	top      string
	sides    [2]*side // before and after
	suspects map[string]bool
	homeless map[uint64]bool // inodes that differ, and whose names must be searched for
}

// A side is one of the snapshots.
type side struct {
	reader
	dirs map[uint64]string // their paths
}

func (d *differ) diff(ctx context.Context, keys []string) (changes []Change, err error) {
	var tops [2]schema.Child
	for i, s := range d.sides {
		if tops[i], err = s.resolve(ctx, posix.Split(d.top)); err != nil {
			return nil, err
		}
	}
	if tops == [2]schema.Child{} {
		return nil, ErrNotThere
	}
	for _, key := range keys {
		follow := d.followName
		if schema.IsPrefix(key) {
			follow = d.followInode
		}
		if err := follow(ctx, key); err != nil {
			return nil, err
		}
	}
	if len(d.homeless) > 0 {
		if err := d.suspectBelow(ctx, d.sides[1], tops[1], d.top, func(ino uint64) bool { return d.homeless[ino] }); err != nil {
			return nil, err
		}
	}
	for _, at := range slices.Sorted(maps.Keys(d.suspects)) {
		kind, err := d.compare(ctx, at)
		if err != nil {
			return nil, err
		} else if kind != 0 {
			changes = append(changes, Change{kind, cmp.Or(strings.TrimPrefix(at[len(d.top):], "/"), ".")})
		}
	}
	return changes, nil
}

func within(dir, at string) bool { return dir == "/" || at == dir || strings.HasPrefix(at, dir+"/") }

func (d *differ) followName(ctx context.Context, key string) (err error) {
	dir, name := schema.Inode(key), schema.Name(key)
	var children [2]schema.Child
	for i, s := range d.sides {
		if children[i], err = s.child(ctx, dir, name); err != nil {
			return err
		}
	}
	for i, s := range d.sides {
		child := children[i]
		if child.Ino == 0 || child == children[1-i] {
			continue
		}
		at, err := s.pathOf(ctx, dir)
		at = path.Join(at, name)
		if err == nil && within(at, d.top) {
			at = d.top
			child, err = s.resolve(ctx, posix.Split(at))
		}
		if err == nil && within(d.top, at) {
			err = d.suspectBelow(ctx, s, child, at, func(uint64) bool { return true })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// followInode is for one that both sides have. The names of any other have changed too.
func (d *differ) followInode(ctx context.Context, key string) error {
	ino, after := schema.Inode(key), d.sides[1]
	n, differs, err := d.differs(ctx, [2]uint64{ino, ino})
	if err != nil || !differs {
		return err
	}
	var at string
	if n.IsDir() {
		at, err = after.pathOf(ctx, ino)
	} else if n.Links == 1 && after.isHome(ctx, &n) {
		at, err = after.pathOf(ctx, schema.Inode(n.Home))
		at = path.Join(at, schema.Name(n.Home))
	} else {
		d.homeless[ino] = true
	}
	if at != "" && within(d.top, at) {
		d.suspects[at] = true
	}
	return err
}

// suspectBelow takes in the paths at or below one whose inodes are chosen.
func (d *differ) suspectBelow(ctx context.Context, s *side, child schema.Child, at string, chosen func(uint64) bool) error {
	if child.Ino == 0 || s.IsForeign(child.Ino) {
		return nil
	}
	if chosen(child.Ino) {
		d.suspects[at] = true
	}
	if !child.IsDir() {
		return nil
	}
	return s.each(ctx, child.Ino, func(name posix.Name) error {
		return d.suspectBelow(ctx, s, name.Child, path.Join(at, name.Name), chosen)
	})
}

func (d *differ) compare(ctx context.Context, at string) (kind rune, err error) {
	var inodes [2]uint64
	for i, s := range d.sides {
		child, err := s.resolve(ctx, posix.Split(at))
		if err != nil {
			return 0, err
		}
		inodes[i] = child.Ino
	}
	switch {
	case inodes[0] == 0:
		return Added, nil
	case inodes[1] == 0:
		return Deleted, nil
	}
	n, differs, err := d.differs(ctx, inodes)
	if err == nil && !differs && inodes[0] != inodes[1] && n.IsRegular() {
		differs, err = d.dataDiffers(ctx, inodes, n.Size)
	}
	if differs {
		kind = Modified
	}
	return kind, err
}

// dataDiffers compares two files of one size, and reads no bytes: they are the same only if they share them all, as a file
// does with what a restore has made of it.
func (d *differ) dataDiffers(ctx context.Context, inodes [2]uint64, size uint64) (bool, error) {
	for index, end := uint64(0), (size+schema.BlockSize-1)/schema.BlockSize; ; {
		var blocks [2][]session.Entry
		for i, s := range d.sides {
			if err := s.Run(ctx, func(tx posix.Txn) error {
				blocks[i] = tx.Scan(schema.Blocks(inodes[i], index, end), listPage)
				return nil
			}); err != nil {
				return false, err
			}
		}
		same := slices.EqualFunc(blocks[0], blocks[1], func(a, b session.Entry) bool {
			return schema.Number(a.Key) == schema.Number(b.Key) && bytes.Equal(a.Value, b.Value) &&
				slices.EqualFunc(a.Payloads, b.Payloads, func(a, b *session.Ref) bool { return a.Id == b.Id })
		})
		if !same || len(blocks[0]) < listPage {
			return !same, nil
		}
		index = schema.Number(blocks[0][listPage-1].Key) + 1
	}
}

// differs compares an inode of each side, if both have names, and returns the second.
func (d *differ) differs(ctx context.Context, inodes [2]uint64) (after posix.Inode, differs bool, err error) {
	var shown [2]schema.Prefix
	var xattrs [2][]session.Entry
	for i, s := range d.sides {
		if after, err = s.inode(ctx, inodes[i]); err != nil || after.Links == 0 {
			return after, false, err
		}
		shown[i] = schema.Prefix{Mode: after.Mode, Uid: after.Uid, Gid: after.Gid}
		if !after.IsDir() {
			shown[i].Size, shown[i].Mtime, shown[i].Rdev, shown[i].Target = after.Size, after.Mtime, after.Rdev, after.Target
		}
		if !after.IsDir() && inodes[0] == inodes[1] { // each inode counts its own changes
			shown[i].Written = after.Written
		}
		if after.XattrsBytes > 0 {
			if err := s.Run(ctx, func(tx posix.Txn) error {
				xattrs[i] = tx.Scan(schema.Xattrs(inodes[i]), schema.MaxXattrsBytes)
				return nil
			}); err != nil {
				return after, false, err
			}
		}
	}
	return after, shown[0] != shown[1] || !slices.EqualFunc(xattrs[0], xattrs[1], func(a, b session.Entry) bool {
		return schema.Name(a.Key) == schema.Name(b.Key) && bytes.Equal(a.Value, b.Value)
	}), nil
}

func (s *side) isHome(ctx context.Context, n *posix.Inode) bool {
	if n.Home == "" {
		return false
	}
	child, _ := s.child(ctx, schema.Inode(n.Home), schema.Name(n.Home)) // the search that follows meets the same failure
	return child.Ino == n.Ino
}

// pathOf returns that of a directory which the side has.
func (s *side) pathOf(ctx context.Context, dir uint64) (string, error) {
	if at, known := s.dirs[dir]; known {
		return at, nil
	}
	s.dirs[dir] = "/" // or a damaged tree with a loop would never end
	n, err := s.inode(ctx, dir)
	if err != nil {
		return "", err
	}
	above, err := s.pathOf(ctx, n.Parent)
	if err != nil {
		return "", err
	}
	if s.isHome(ctx, &n) {
		s.dirs[dir] = path.Join(above, schema.Name(n.Home))
		return s.dirs[dir], nil
	}
	err = s.each(ctx, n.Parent, func(name posix.Name) error {
		if name.IsDir() {
			s.dirs[name.Ino] = path.Join(above, name.Name)
		}
		return nil
	})
	return s.dirs[dir], err
}
