package control

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/fs/snapshot"
	"votefs/membership"
	"votefs/replica/session"
	"votefs/store/base/wake"
)

// maxJobs bounds the names of sessions, each of which leaves a record in its container for good.
const maxJobs = 8

func jobNames() chan string {
	names := make(chan string, maxJobs)
	for i := range maxJobs {
		names <- fmt.Sprint("job", i)
	}
	return names
}

// holder returns the container that a path lies in, and the rest of the path. It needs no quorum, since the directories above a
// container cannot be renamed.
func (o *Operator) holder(path string) (holder membership.ContainerRecord, rest string) {
	for _, c := range o.Containers() {
		if below, ok := strings.CutPrefix(path+"/", strings.TrimSuffix(c.Path, "/")+"/"); ok && c.Ready && len(c.Path) > len(holder.Path) {
			holder, rest = c, strings.TrimSuffix(below, "/")
		}
	}
	return holder, rest
}

// asJob lends a job a name for its sessions.
func (o *Operator) asJob(ctx context.Context, job func(name string) error) error {
	select {
	case name := <-o.jobs:
		defer func() { o.jobs <- name }()
		return job(name)
	case <-ctx.Done():
		return admin.ErrBusy.Errorf("this node is at work on %d other jobs (%w); try again", maxJobs, ctx.Err())
	}
}

// inContainer runs a job that may take any time, and gives it up once it has long waited in vain for a quorum.
func (o *Operator) inContainer(ctx context.Context, c membership.ContainerRecord, job func(context.Context, *snapshot.Container) error) error {
	return o.asJob(ctx, func(name string) error { return o.runJob(ctx, c, name, job) })
}

func (o *Operator) runJob(ctx context.Context, c membership.ContainerRecord, name string, job func(context.Context, *snapshot.Container) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for servedAt := time.Now(); wake.Sleep(ctx, time.Second); {
			if status := o.describe(ctx, c, ""); status.Writable {
				servedAt = time.Now()
			} else if time.Since(servedAt) > takeoverTimeout {
				cancel(admin.ErrUnavailable.Errorf("%s has no write quorum: %s", report.Printable(c.Path), strings.Join(status.Advice, " ")))
			}
		}
	}()
	opened, err := snapshot.Open(o.Sessions(name), o.members.Self().Name, c.Number)
	if err != nil {
		return err
	}
	defer opened.Close(ctx)
	switch err = job(ctx, opened); {
	case err != nil && ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, session.ErrFirstLevel):
		return errFirstLevel
	}
	return err
}

var errFirstLevel = admin.ErrUnsupported.Errorf("snapshots, clones, quotas and volumes need the cluster's upgrade to be finished; see `votefs upgrade status`")
