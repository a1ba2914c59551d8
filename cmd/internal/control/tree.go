package control

import (
	"context"
	"errors"
	"fmt"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/fs/posix"
	"votefs/fs/vfs"
	"votefs/membership"
	"votefs/replica/session"
)

// briefTimeout is for a look-up that there is a way to do without.
const briefTimeout = 2 * time.Second

var errTreeUnavailable = admin.ErrUnavailable.Errorf("a container on the way has no quorum, and `votefs status` says which votes are missing")

// Sessions opens sessions called name. Each supersedes this node's last one of
// that name in its container.
func (o *Operator) Sessions(name string) posix.Sessions {
	return func(number uint16, options session.Options) (*session.Session, error) {
		c, err := o.Numbered(number)
		if err != nil {
			return nil, err
		}
		return o.host.Container(c.ID).NewSession(name, options), nil
	}
}

// Numbered finds a container by its number.
func (o *Operator) Numbered(number uint16) (membership.ContainerRecord, error) {
	for _, c := range o.Containers() {
		if c.Number == number {
			return c, nil
		}
	}
	return membership.ContainerRecord{}, admin.ErrNotFound.Errorf("this node knows no container number %d", number)
}

// inTree runs a step on the directory tree, and says so if it met no quorum.
func (o *Operator) inTree(ctx context.Context, timeout time.Duration, step func(context.Context, posix.Sessions) error) error {
	o.treeMu.Lock()
	defer o.treeMu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err := step(ctx, o.Sessions("admin"))
	if err != nil && ctx.Err() != nil {
		return errTreeUnavailable
	}
	return err
}

// resolve returns the container and the key that a path leads to.
func (o *Operator) resolve(ctx context.Context, timeout time.Duration, path string) (number uint16, key string, err error) {
	err = o.inTree(ctx, timeout, func(ctx context.Context, open posix.Sessions) (err error) {
		number, key, err = vfs.Locate(ctx, open, path)
		return err
	})
	return number, key, err
}

// Votes describes one file's container, with each representative's version of
// that file. Of a container's own path it can speak without any quorum.
func (o *Operator) Votes(ctx context.Context, path string) (admin.ContainerStatus, error) {
	if c, err := o.ContainerAt(path); err == nil {
		whole := o.describe(ctx, c, "")
		if !whole.Writable {
			return whole, nil
		}
		if number, key, err := o.resolve(ctx, briefTimeout, path); err == nil && number == c.Number {
			return o.describe(ctx, c, key), nil
		}
		return whole, nil
	}
	c, key, err := o.lookUp(ctx, path)
	if err != nil {
		return admin.ContainerStatus{}, err
	}
	return o.describe(ctx, c, key), nil
}

// lookUp returns the container of a path that a user gave, and the key of its prefix.
func (o *Operator) lookUp(ctx context.Context, path string) (c membership.ContainerRecord, key string, err error) {
	number, key, err := o.resolve(ctx, takeoverTimeout, path)
	if errors.Is(err, errTreeUnavailable) {
		return c, "", fmt.Errorf("cannot look up %s: %w", path, err)
	} else if err != nil {
		return c, "", admin.ErrNotFound.Errorf("cannot look up %s (%w); give a path in a mount, or from the filesystem's root", path, err)
	}
	c, err = o.Numbered(number)
	return c, key, err
}
