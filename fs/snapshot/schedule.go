package snapshot

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

func scheduleIn(tx posix.Txn) (schema.Schedule, error) {
	if entry, ok := tx.Get(schema.ScheduleKey); ok {
		return schema.DecodeSchedule(entry.Value)
	}
	return schema.Schedule{}, nil
}

// Schedule returns the container's, which is zero if it has none.
func (c *Container) Schedule(ctx context.Context) (s schema.Schedule, err error) {
	err = c.tree.Run(ctx, func(tx posix.Txn) (err error) {
		s, err = scheduleIn(tx)
		return err
	})
	return s, err
}

// SetSchedule changes the schedule, and returns the new one.
func (c *Container) SetSchedule(ctx context.Context, change func(*schema.Schedule)) (s schema.Schedule, err error) {
	if c.tree.Session().FirstLevel() {
		return s, session.ErrFirstLevel
	}
	err = c.commit(ctx, func(tx posix.Txn) error {
		s, _ = scheduleIn(tx) // one that is damaged can be replaced
		change(&s)
		switch {
		case uint64(s.Hourly)+uint64(s.Daily)+uint64(s.Weekly) >= Max: // each is made before the oldest goes
			return ErrTooMany
		case s == schema.Schedule{}:
			tx.Clear(span.Key(schema.ScheduleKey))
		default:
			tx.Put(schema.ScheduleKey, session.Entry{Value: s.Encode()})
		}
		return nil
	})
	return s, err
}

// KeepSchedule makes the snapshots of the present hour, day and week that the schedule asks for and that are missing, and
// removes the oldest beyond its numbers. A tier that is set to 0 keeps what it has. Any node may call it at any time.
func (c *Container) KeepSchedule(ctx context.Context, now time.Time) error {
	s, err := c.Schedule(ctx)
	now = now.UTC()
	year, week := now.ISOWeek()
	return errors.Join(err,
		c.keepTier(ctx, "hourly", now.Format("20060102T15"), s.Hourly),
		c.keepTier(ctx, "daily", now.Format("20060102"), s.Daily),
		c.keepTier(ctx, "weekly", fmt.Sprintf("%dW%02d", year, week), s.Weekly))
}

func (c *Container) keepTier(ctx context.Context, tier, period string, keep uint32) error {
	if keep == 0 {
		return nil
	}
	_, making := c.create(ctx, tier+"-"+period, tier)
	if errors.Is(making, ErrExists) {
		making = nil
	}
	all, err := c.snapshots(ctx, schema.NamedSnapshots)
	all = slices.DeleteFunc(all, func(s session.Snapshot) bool {
		note, _ := schema.DecodeSnapshotNote(s.Value) // then it is of no tier, and stays
		return note.Tier != tier
	})
	for ; err == nil && len(all) > int(keep); all = all[1:] {
		if err = c.Remove(ctx, all[0].Name); errors.Is(err, session.ErrNoSnapshot) {
			err = nil
		}
	}
	return errors.Join(making, err)
}
