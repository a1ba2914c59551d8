package control

import (
	"context"
	"errors"
	"fmt"
	"path"
	"syscall"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/fs/schema"
	"votefs/fs/snapshot"
	"votefs/membership"
	"votefs/replica/session"
)

// withSnapshots runs a job on the container that holds a path, and words its errors. The path need not exist.
func (o *Operator) withSnapshots(ctx context.Context, at string, names []string, job func(context.Context, *snapshot.Container, string) error) (string, error) {
	c, rest := o.holder(at)
	for _, name := range names {
		if err := snapshot.CheckName(name); err != nil {
			return "", admin.ErrInvalid.Wrap(err)
		}
	}
	err := o.inContainer(ctx, c, func(ctx context.Context, opened *snapshot.Container) error { return job(ctx, opened, rest) })
	return c.Path, explainSnapshot(c, at, err)
}

func explainSnapshot(c membership.ContainerRecord, at string, err error) error {
	list := "`votefs snapshot list " + report.Quote(c.Path, "/._-") + "`"
	switch at = report.Printable(at); {
	case errors.Is(err, session.ErrNoSnapshot), errors.Is(err, syscall.ESTALE):
		return admin.ErrNotFound.Errorf("%w; %s shows those that there are", err, list)
	case errors.Is(err, snapshot.ErrExists):
		return admin.ErrExists.Errorf("%w; choose another, or remove that one first", err)
	case errors.Is(err, snapshot.ErrTooMany):
		return admin.ErrInvalid.Errorf("%w, counting one more than a schedule keeps; remove some of those that %s shows, or keep fewer", err, list)
	case errors.Is(err, snapshot.ErrNotThere):
		return admin.ErrNotFound.Errorf("there is no %s to be found; give a path in a mount or from the filesystem's root, with no symbolic link on the way", at)
	case errors.Is(err, snapshot.ErrCutShort):
		return admin.ErrUnavailable.Errorf("%w, so only a part may have been done; run it again, after removing any new copy that it has begun", err)
	case errors.Is(err, session.ErrQuota), errors.Is(err, session.ErrNoSpace):
		return fmt.Errorf("%w, so only a part has been done; make room, remove any new copy that it has begun, and run it again", err)
	}
	return err
}

// present returns those of names that are not empty.
func present(names ...string) (given []string) {
	for _, name := range names {
		if name != "" {
			given = append(given, name)
		}
	}
	return given
}

// CreateSnapshot takes one of the container that holds a path.
func (o *Operator) CreateSnapshot(ctx context.Context, r admin.SnapshotRequest) (made admin.CreatedSnapshot, err error) {
	made.Container, err = o.withSnapshots(ctx, string(r.Path), present(r.Name), func(ctx context.Context, c *snapshot.Container, rest string) (err error) {
		if err := c.Check(ctx, rest); err != nil {
			return err
		}
		made.Name, err = c.Create(ctx, r.Name)
		return err
	})
	made.Did("The snapshot %s is at %s.", made.Name, report.Printable(path.Join(made.Container, schema.SnapshotsName, made.Name)))
	return made, err
}

// ListSnapshots lists those of the container that holds a path.
func (o *Operator) ListSnapshots(ctx context.Context, at string) (list admin.SnapshotList, err error) {
	list.Snapshots = []admin.Snapshot{}
	list.Container, err = o.withSnapshots(ctx, at, nil, func(ctx context.Context, c *snapshot.Container, _ string) error {
		all, err := c.List(ctx)
		if err != nil {
			return err
		}
		for _, s := range all {
			list.Snapshots = append(list.Snapshots, admin.Snapshot{Name: s.Name, Created: time.Unix(s.Created.Sec, 0).UTC(), Scheduled: s.Tier, FreesBytes: s.Bytes})
		}
		schedule, err := c.Schedule(ctx)
		list.Schedule = admin.Schedule(schedule)
		return err
	})
	return list, err
}

// RemoveSnapshot returns before the space has come back.
func (o *Operator) RemoveSnapshot(ctx context.Context, r admin.SnapshotRequest) (outcome admin.Outcome, err error) {
	_, err = o.withSnapshots(ctx, string(r.Path), []string{r.Name}, func(ctx context.Context, c *snapshot.Container, _ string) error {
		if err := c.Remove(ctx, r.Name); err != nil {
			return fmt.Errorf("%s: %w", r.Name, err)
		}
		return nil
	})
	outcome.Did("The snapshot %s is removed, and the space that only it kept comes back shortly.", r.Name)
	return outcome, err
}

// DiffSnapshots compares two snapshots, or one with the present.
func (o *Operator) DiffSnapshots(ctx context.Context, r admin.SnapshotRequest) (diff admin.SnapshotDiff, err error) {
	diff.Changes = []admin.PathChange{}
	_, err = o.withSnapshots(ctx, string(r.Path), append(present(r.To), r.Name), func(ctx context.Context, c *snapshot.Container, rest string) error {
		changes, err := c.Diff(ctx, rest, r.Name, r.To)
		for _, change := range changes {
			diff.Changes = append(diff.Changes, admin.PathChange{Change: string(change.Kind), Path: report.Printable(change.Path)})
		}
		return err
	})
	return diff, err
}

// RestoreSnapshot puts a path back as it was, or makes another from it.
func (o *Operator) RestoreSnapshot(ctx context.Context, r admin.SnapshotRequest) (admin.Outcome, error) {
	return o.copyTree(ctx, r, []string{r.Name})
}

// Clone makes a copy of a path as it is now.
func (o *Operator) Clone(ctx context.Context, r admin.SnapshotRequest) (admin.Outcome, error) {
	return o.copyTree(ctx, admin.SnapshotRequest{Path: r.Path, Dest: r.Dest}, nil)
}

func (o *Operator) copyTree(ctx context.Context, r admin.SnapshotRequest, names []string) (outcome admin.Outcome, err error) {
	source, dest := string(r.Path), string(r.Dest)
	from, _ := o.holder(source)
	to, rest := o.holder(dest)
	if dest != "" && to.ID != from.ID {
		return outcome, admin.ErrInvalid.Errorf("%s is in the container %s, and %s in %s; bytes can be shared only within one, so use cp -a",
			report.Printable(source), report.Printable(from.Path), report.Printable(dest), report.Printable(to.Path))
	}
	var done snapshot.Restored
	_, err = o.withSnapshots(ctx, source, names, func(ctx context.Context, c *snapshot.Container, at string) (err error) {
		if dest == "" {
			done, err = c.Restore(ctx, r.Name, at)
		} else {
			done, err = c.Clone(ctx, r.Name, at, rest)
		}
		return err
	})
	switch {
	case errors.Is(err, syscall.EEXIST):
		return outcome, admin.ErrExists.Errorf("%s exists; name the copy itself, and not the directory that it is to be in", report.Printable(dest))
	case dest != "" && done.Copied == 0 && (errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR)):
		return outcome, admin.ErrNotFound.Errorf("there is no directory %s; make it first", report.Printable(path.Dir(dest)))
	case dest == "":
		outcome.Did("%s is as the snapshot %s has it: %s put back, and %d removed.", report.Printable(source), r.Name, report.Count(done.Copied, "file"), done.Removed)
	default:
		outcome.Did("%s is made, with %s.", report.Printable(dest), report.Count(done.Copied, "file"))
	}
	for _, at := range done.Containers {
		outcome.Warnings = append(outcome.Warnings, report.Printable(path.Join(from.Path, at))+" is or was another container, and has been left out.")
	}
	return outcome, err
}

// SetSchedule also takes the snapshots that are due.
func (o *Operator) SetSchedule(ctx context.Context, r admin.ScheduleChange) (outcome admin.Outcome, err error) {
	var schedule schema.Schedule
	at, err := o.withSnapshots(ctx, r.Path, nil, func(ctx context.Context, c *snapshot.Container, rest string) (err error) {
		if err := c.Check(ctx, rest); err != nil {
			return err
		}
		schedule, err = c.SetSchedule(ctx, func(s *schema.Schedule) {
			for count, given := range map[*uint32]*uint32{&s.Hourly: r.Hourly, &s.Daily: r.Daily, &s.Weekly: r.Weekly} {
				if given != nil {
					*count = *given
				}
			}
		})
		if err != nil {
			return err
		}
		return c.KeepSchedule(ctx, time.Now())
	})
	outcome.Did("%s %s", report.Printable(at), report.Schedule(admin.Schedule(schedule)))
	return outcome, err
}

// SetQuota changes a container's limits.
func (o *Operator) SetQuota(ctx context.Context, r admin.QuotaChange) (outcome admin.Outcome, err error) {
	c, err := o.ContainerAt(r.Path)
	if err != nil {
		return outcome, err
	}
	return outcome, o.inContainer(ctx, c, func(ctx context.Context, opened *snapshot.Container) error {
		quota, err := opened.SetQuota(ctx, r.Bytes, r.Files)
		outcome.Did("%s %s", report.Printable(c.Path), report.Limits(quota.GetBytes(), quota.GetFiles()))
		return err
	})
}
