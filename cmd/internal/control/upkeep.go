package control

import (
	"context"
	"log/slog"
	"time"

	"votefs/fs/schema"
	"votefs/fs/snapshot"
	"votefs/membership"
	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/base/wake"
)

const upkeepEvery = 10 * time.Second

var temporarySnapshots = span.Range{Lo: wire.Snapshots.Lo + schema.TemporarySnapshots.Lo, Hi: wire.Snapshots.Lo + schema.TemporarySnapshots.Hi}

// KeepSnapshots keeps the schedules of the containers that this node coordinates, and removes the temporary snapshots that have
// been left behind there, until ctx ends.
func (o *Operator) KeepSnapshots(ctx context.Context, log *slog.Logger) {
	for kept := map[string]time.Time{}; wake.Sleep(ctx, upkeepEvery); {
		before, hour := kept, time.Now().Truncate(time.Hour)
		kept = map[string]time.Time{} // the hour for which each has been
		for _, c := range o.Containers() {
			if err := o.keepSnapshots(ctx, c, before[c.ID].Equal(hour), func() { kept[c.ID] = hour }); err != nil && ctx.Err() == nil {
				log.Warn("cannot keep the snapshots' schedule; will try again", "container", c.Path, "error", err)
			}
		}
	}
}

func (o *Operator) keepSnapshots(ctx context.Context, c membership.ContainerRecord, done bool, noteDone func()) error {
	container := o.host.Container(c.ID)
	if len(container.Peek(ctx, temporarySnapshots)) > 0 {
		if err := o.inContainer(ctx, c, func(ctx context.Context, s *snapshot.Container) error { return s.RemoveAbandoned(ctx) }); err != nil {
			return err
		}
	}
	if !done && len(container.Peek(ctx, span.Key(schema.ScheduleKey))) > 0 {
		if err := o.inContainer(ctx, c, func(ctx context.Context, s *snapshot.Container) error { return s.KeepSchedule(ctx, time.Now()) }); err != nil {
			return err
		}
		done = true
	}
	if done {
		noteDone()
	}
	return nil
}
