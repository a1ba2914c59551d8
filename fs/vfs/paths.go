package vfs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/wake"
)

const (
	// catalogWait is how long a container that this node does not know is waited for. Its name can arrive first.
	catalogWait = 3 * time.Second
	catalogPoll = 20 * time.Millisecond
)

// ErrGivenUp is what the sessions given to Detach return for a container whose files are to go with it.
var ErrGivenUp = errors.New("the container is given up")

// Locate returns the container of the inode at a path from the filesystem's root, and the key of its prefix. It
// follows no symbolic link. A container's root is found even if that container is down.
func Locate(ctx context.Context, open posix.Sessions, path string) (container uint16, key string, err error) {
	var ino uint64
	err = withPaths(ctx, open, path, func(p *posix.Paths) (err error) {
		ino, err = p.Resolve(ctx, path)
		return err
	})
	if err != nil {
		return 0, "", err
	}
	return schema.Container(ino), schema.PrefixKey(ino), nil
}

// Attach makes path the root of a container. It must be missing from a directory that exists, or be an empty directory,
// whose owner, mode and extended attributes are kept. Otherwise the error wraps ENOENT, ENOTDIR, ENOTEMPTY, or EEXIST
// for another container's root. It can be repeated, and undoes a Detach that was cut short.
func Attach(ctx context.Context, open posix.Sessions, path string, container uint16) error {
	return withPaths(ctx, open, path, func(p *posix.Paths) error { return p.Attach(ctx, path, container) })
}

// Detach removes the name that Attach made, and keeps every mount from adding to the container. The error wraps ENOTEMPTY
// if the container has anything in it. If open does not know the container, as when its nodes are gone for good, the
// name is removed without a look inside. It can be repeated.
func Detach(ctx context.Context, open posix.Sessions, path string, container uint16) error {
	return withPaths(ctx, open, path, func(p *posix.Paths) error { return p.Detach(ctx, path, container) })
}

// EnsureDir makes a directory at path, unless something is there.
func EnsureDir(ctx context.Context, open posix.Sessions, path string) error {
	return withPaths(ctx, open, path, func(p *posix.Paths) error { return p.EnsureDir(ctx, path) })
}

func withPaths(ctx context.Context, open posix.Sessions, path string, job func(*posix.Paths) error) error {
	p := posix.NewPaths(func(container uint16, o session.Options) (*session.Session, error) {
		return onceKnown(ctx, func() (*session.Session, error) { return open(container, o) })
	}, posix.ProcessOwner())
	err := job(p)
	// A job that succeeds has waited for its commits, so at worst a directory's times are lost here.
	_ = p.Close(ctx)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// onceKnown repeats an attempt to open a container, until this node should have heard of it.
func onceKnown[T any](ctx context.Context, open func() (T, error)) (T, error) {
	for began := time.Now(); ; {
		opened, err := open()
		if err == nil || errors.Is(err, ErrGivenUp) || time.Since(began) > catalogWait || !wake.Sleep(ctx, catalogPoll) {
			return opened, err
		}
	}
}
