// Package snapshot makes, lists, removes, compares and restores a container's snapshots, keeps their schedule, and counts
// for its quota. It works outside any mount.
package snapshot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// Max is how many named snapshots a container can have.
const Max = 1000

var (
	// ErrExists says that a snapshot has the name already.
	ErrExists = errors.New("there is a snapshot of that name already")
	// ErrTooMany says that the container has Max.
	ErrTooMany = fmt.Errorf("a container can have at most %d snapshots", Max)
)

// Container is a session with one. It is not safe for concurrent use.
type Container struct {
	tree        *posix.Tree
	temporaries int
	creating    bool // BeginCopying has been called
}

// Open does not wait for a quorum.
func Open(open posix.Sessions, node string, number uint16) (*Container, error) {
	t, err := posix.NewUnmounted(open, node, number, posix.ProcessOwner())
	return &Container{tree: t}, err
}

// Close lets go of the locks, even after an interrupt. Whatever has succeeded has committed already.
func (c *Container) Close(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), posix.TakeoverWait)
	defer cancel()
	_ = c.tree.Close(ctx)
}

// CheckName says why a snapshot cannot have a name, if it cannot.
func CheckName(name string) error {
	if name == "" || name == "." || name == ".." || len(name) > schema.MaxNameBytes || !utf8.ValidString(name) ||
		strings.ContainsFunc(name, func(r rune) bool { return r == '/' || unicode.IsControl(r) }) {
		return fmt.Errorf("%.300q cannot name a snapshot; use up to %d bytes of text with no slash, as for a directory", name, schema.MaxNameBytes)
	}
	return nil
}

// Check fails with ErrNotThere unless a path, from the container's root, exists.
func (c *Container) Check(ctx context.Context, at string) error {
	child, err := reader{c.tree}.resolve(ctx, posix.Split(at))
	if err == nil && child.Ino == 0 {
		return ErrNotThere
	}
	return err
}

// take is Session.TakeSnapshot, made again for as long as a cut-off undoes it.
func (c *Container) take(ctx context.Context, choose func(*session.Tx) (string, schema.SnapshotNote, error)) (s session.Snapshot, err error) {
	err = posix.Repeat(ctx, func() (err error) {
		if err := c.tree.Run(ctx, posix.Txn.EnsureRoot); err != nil {
			return err
		}
		s, err = c.tree.Session().TakeSnapshot(ctx, func(tx *session.Tx) (string, []byte, error) {
			name, note, err := choose(tx)
			return name, note.Encode(), err
		})
		return err
	})
	return s, err
}

// Create takes a snapshot, and returns its name. An empty name stands for the time.
func (c *Container) Create(ctx context.Context, name string) (string, error) {
	return c.create(ctx, name, "")
}

func (c *Container) create(ctx context.Context, name, tier string) (string, error) {
	s, err := c.take(ctx, func(tx *session.Tx) (string, schema.SnapshotNote, error) {
		now, all := time.Now(), tx.Snapshots(schema.NamedSnapshots, Max)
		taken := func(name string) bool {
			return slices.ContainsFunc(all, func(s session.Snapshot) bool { return s.Name == name })
		}
		stamp := now.UTC().Format("20060102T150405Z")
		chosen := cmp.Or(name, stamp)
		for n := 2; name == "" && taken(chosen); n++ {
			chosen = fmt.Sprint(stamp, "-", n)
		}
		note := schema.SnapshotNote{Created: schema.At(now), Tier: tier}
		noteChange(tx)
		switch {
		case taken(chosen):
			return "", note, ErrExists
		case len(all) >= Max:
			return "", note, ErrTooMany
		}
		return chosen, note, nil
	})
	return s.Name, err
}

// noteChange gives schema.SnapshotsDir its time.
func noteChange(tx *session.Tx) {
	tx.Put(schema.SnapshottedKey, session.Entry{Value: schema.SnapshotNote{Created: schema.At(time.Now())}.Encode()})
}

// Remove fails with session.ErrNoSnapshot if there is none of that name.
func (c *Container) Remove(ctx context.Context, name string) error {
	return c.commit(ctx, func(tx posix.Txn) error {
		_, err := tx.Snapshot(name)
		tx.RemoveSnapshot(name)
		if schema.NamedSnapshots.Has(name) {
			noteChange(tx.Tx)
		}
		return err
	})
}

func (c *Container) commit(ctx context.Context, fn func(posix.Txn) error) error {
	return posix.Repeat(ctx, func() error { return c.tree.Commit(ctx, fn) })
}

// snapshots returns those with names in a range, the oldest first.
func (c *Container) snapshots(ctx context.Context, names span.Range) (all []session.Snapshot, err error) {
	err = c.tree.Run(ctx, func(tx posix.Txn) error {
		all = tx.Snapshots(names, 2*Max)
		return nil
	})
	slices.SortFunc(all, func(a, b session.Snapshot) int { return cmp.Compare(a.Version, b.Version) })
	return all, err
}

// at runs work on a named snapshot or, if the name is empty, on a temporary one.
func (c *Container) at(ctx context.Context, name string, work func(session.Snapshot) error) (err error) {
	var s session.Snapshot
	if name != "" {
		if err := c.tree.Run(ctx, func(tx posix.Txn) (err error) {
			s, err = tx.Snapshot(name)
			return err
		}); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return work(s)
	}
	c.temporaries++
	s, err = c.take(ctx, func(tx *session.Tx) (string, schema.SnapshotNote, error) {
		return fmt.Sprintf("\x00%s\x00%d", tx.Owner(), c.temporaries), schema.SnapshotNote{Created: schema.At(time.Now())}, nil
	})
	if err != nil {
		return err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), posix.TakeoverWait)
		defer cancel()
		_ = c.Remove(ctx, s.Name) // or RemoveAbandoned does
	}()
	return work(s)
}

// RemoveAbandoned removes the temporary snapshots of sessions that have ended.
func (c *Container) RemoveAbandoned(ctx context.Context) error {
	all, err := c.snapshots(ctx, schema.TemporarySnapshots)
	for _, s := range all {
		owner, _, _ := strings.Cut(s.Name[1:], "\x00")
		dead, problem := c.tree.Session().Dead(ctx, owner)
		if dead {
			problem = c.Remove(ctx, s.Name)
		}
		err = errors.Join(err, problem)
	}
	return err
}
