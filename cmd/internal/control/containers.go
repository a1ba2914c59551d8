package control

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/fs/posix"
	"votefs/fs/vfs"
	"votefs/membership"
	"votefs/replica"
	"votefs/replica/quorum"
	"votefs/replica/session"
	"votefs/store/record"
)

// CreateContainer records a container in the catalog, starts it on its nodes,
// and only then gives it its place in the tree.
func (o *Operator) CreateContainer(ctx context.Context, want admin.RulesRequest) (outcome admin.Outcome, err error) {
	if want.Limited && o.members.Level() == membership.FirstLevel {
		return outcome, errFirstLevel
	}
	if err := o.checkCreation(ctx, want); err != nil {
		return outcome, err
	}
	founder := want.Rules.Members[slices.IndexFunc(want.Rules.Members, quorum.MayCoordinate)].Node
	c, err := o.members.AddContainer(ctx, want.Path, founder)
	if err != nil {
		return outcome, err
	} else if c.Ready {
		return outcome, errExists(c.Path)
	}
	if err := o.start(ctx, c, founder, want.Rules); err != nil {
		return outcome, errUnfinished(c, err)
	}
	err = o.inTree(ctx, 2*takeoverTimeout, func(ctx context.Context, open posix.Sessions) error {
		return vfs.Attach(ctx, open, c.Path, c.Number)
	})
	if refusal := explainAttach(c.Path, err); refusal != nil {
		return outcome, errors.Join(refusal, o.members.RemoveContainer(ctx, c.ID))
	}
	if err == nil {
		err = o.members.FinishContainer(ctx, c.ID)
	}
	if err != nil {
		return outcome, errUnfinished(c, err)
	}
	outcome.Did("%s is now a container, with %s", c.Path, layout.Format(want.Rules))
	o.awaitProofs(ctx, &outcome)
	return outcome, nil
}

func (o *Operator) checkCreation(ctx context.Context, want admin.RulesRequest) error {
	if c, err := o.ContainerAt(want.Path); err == nil && c.Ready {
		return errExists(c.Path)
	}
	if err := o.fillSegments(want.Rules); err != nil {
		return err
	}
	if err := o.awaitNodes(ctx, want.Path, replica.Status{}, want.Rules); err != nil {
		return err
	}
	_, _, err := o.resolve(ctx, takeoverTimeout, path.Dir(want.Path))
	if refusal := explainAttach(want.Path, err); refusal != nil {
		return refusal
	} else if err != nil {
		return fmt.Errorf("cannot look up %s: %w", path.Dir(want.Path), err)
	}
	return nil
}

// start founds the container, or goes on from an attempt that may have had
// other rules. Two founders would be two histories.
func (o *Operator) start(ctx context.Context, c membership.ContainerRecord, founder string, rules *record.Rules) error {
	container := o.host.Container(c.ID)
	if founder != c.Founder && container.Status(ctx, "").Rules == nil {
		return admin.ErrInvalid.Errorf("an earlier attempt began on node %s, which these rules do not rank first among the copies", c.Founder)
	}
	c.Ready = true // so that a refusal speaks of its votes
	return o.whileFeasible(ctx, c, rules, func(ctx context.Context) error { return container.Create(ctx, rules) })
}

func errExists(path string) error {
	return admin.ErrExists.Errorf("%s is a container already; change its rules with `votefs container set`", path)
}

func errUnfinished(c membership.ContainerRecord, cause error) error {
	return admin.ErrUnfinished.Errorf("%s is only half made (%w); run this again to finish it, or undo it with `votefs container remove`", c.Path, cause)
}

// explainAttach words the errors which say that at cannot become a container's root.
func explainAttach(at string, err error) error {
	switch {
	case errors.Is(err, syscall.ENOTEMPTY):
		return admin.ErrNotEmpty.Errorf("%s is not empty; rename it, create the container, and move its contents in with mv", at)
	case errors.Is(err, syscall.ENOENT):
		return admin.ErrNotFound.Errorf("there is no directory %s; make it first", path.Dir(at))
	case errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.EEXIST), errors.Is(err, syscall.ELOOP),
		errors.Is(err, syscall.EBUSY), errors.Is(err, syscall.ENAMETOOLONG), errors.Is(err, syscall.EINVAL):
		return admin.ErrInvalid.Errorf("%s cannot be a container (%w); name an empty or missing directory, with no symbolic link on the way", at, err)
	}
	return nil
}

// RemoveContainer takes a container out of the tree, and then out of the
// catalog. It must be empty, half made, or given up for lost.
func (o *Operator) RemoveContainer(ctx context.Context, request admin.DataLossRequest) (admin.Outcome, error) {
	if request.AcceptDataLoss {
		return o.removeContainer(ctx, request.Path, discardIfLost)
	}
	return o.removeContainer(ctx, request.Path, discardNothing)
}

// A discard says when a container's files may go with it.
type discard int

const (
	discardNothing discard = iota
	discardIfLost
	discardContents
)

func (o *Operator) removeContainer(ctx context.Context, at string, may discard) (outcome admin.Outcome, err error) {
	c, err := o.ContainerAt(at)
	if err != nil {
		return outcome, err
	} else if c.ID == replica.Root {
		return outcome, admin.ErrInvalid.Errorf("the root container holds the cluster's catalog, and cannot be removed; move it with `votefs container set /`")
	}
	number, _, err := o.resolve(ctx, takeoverTimeout, c.Path)
	switch {
	case errors.Is(err, syscall.ENOENT), errors.Is(err, syscall.ENOTDIR):
		err = nil // never attached, or detached by an earlier attempt
	case err == nil && number == c.Number:
		err = o.detach(ctx, c, may)
	}
	if err != nil {
		return outcome, fmt.Errorf("cannot remove %s: %w", c.Path, err)
	}
	if err := o.members.RemoveContainer(ctx, c.ID); err != nil {
		return outcome, fmt.Errorf("%w; run this again to finish", err)
	}
	outcome.Did("%s is removed, and its nodes delete their stores.", c.Path)
	return outcome, nil
}

func (o *Operator) checkInnermost(at string) error {
	for _, other := range o.Containers() {
		if strings.HasPrefix(other.Path, at+"/") {
			return admin.ErrNotEmpty.Errorf("the container %s is inside it; remove that first", other.Path)
		}
	}
	return nil
}

func (o *Operator) detach(ctx context.Context, c membership.ContainerRecord, may discard) error {
	if err := o.checkInnermost(c.Path); err != nil {
		return err
	}
	lost := may == discardContents || !o.awaitWritable(ctx, c.ID).Writable
	if lost && may == discardNothing {
		return admin.ErrDataLoss.Errorf("it has no write quorum, so it cannot be shown to be empty; start its nodes or, to give up all that is in it, add --accept-data-loss")
	}
	err := o.inTree(ctx, 2*takeoverTimeout, func(ctx context.Context, open posix.Sessions) error {
		return vfs.Detach(ctx, func(number uint16, options session.Options) (*session.Session, error) {
			if lost && number == c.Number {
				return nil, vfs.ErrGivenUp
			}
			return open(number, options)
		}, c.Path, c.Number)
	})
	if errors.Is(err, syscall.ENOTEMPTY) {
		return admin.ErrNotEmpty.Errorf("it is not empty; move or delete what is in it first")
	}
	return err
}
