package snapshot

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/replica/wire"
	"votefs/store/base/span"
)

// Listed is a named snapshot.
type Listed struct {
	Name string
	schema.SnapshotNote
	// Bytes is the file data that neither another snapshot nor the live file has. Copies of that file may have it too.
	Bytes uint64
}

// List returns the snapshots, the oldest first. Its cost follows how much history they keep.
func (c *Container) List(ctx context.Context) ([]Listed, error) {
	all, err := c.snapshots(ctx, schema.NamedSnapshots)
	if err != nil || len(all) == 0 {
		return nil, err
	}
	t := tally{session: c.tree.Session(), snapshots: all, listed: make([]Listed, len(all)), keepers: map[string]keepers{}}
	for i, s := range all {
		t.listed[i].Name = s.Name
		t.listed[i].SnapshotNote, _ = schema.DecodeSnapshotNote(s.Value) // it is still to be listed, and removed
	}
	var failure error
	err = t.session.EachPast(ctx, func(past wire.Past) bool {
		if past.Key != t.key {
			failure, t.key = t.settle(ctx), past.Key
		}
		t.add(past)
		return failure == nil
	})
	return t.listed, cmp.Or(err, failure, t.settle(ctx))
}

// A tally goes through the history, one key at a time.
type tally struct {
	session   *session.Session
	snapshots []session.Snapshot
	listed    []Listed

	key     string
	keepers map[string]keepers // of that key's payloads

	live    []session.Entry // the last page that was read
	liveEnd string
}

// keepers is the snapshots from first up to end.
type keepers struct {
	first, end int
	bytes      uint32
}

func (t *tally) add(past wire.Past) {
	from := func(version uint64) int {
		i, _ := slices.BinarySearchFunc(t.snapshots, version, func(s session.Snapshot, v uint64) int { return cmp.Compare(s.Version, v) })
		return i
	}
	first, end := from(past.Version), from(past.Until)
	for _, ref := range past.Payloads {
		if k, known := t.keepers[ref.Id]; known && first < end {
			t.keepers[ref.Id] = keepers{k.first, end, ref.Size}
		} else if first < end {
			t.keepers[ref.Id] = keepers{first, end, ref.Size}
		}
	}
}

func (t *tally) settle(ctx context.Context) (err error) {
	if len(t.keepers) == 0 {
		return nil
	}
	defer clear(t.keepers)
	if t.key >= t.liveEnd {
		t.live, t.liveEnd, err = t.session.ScanUnlocked(ctx, span.Range{Lo: t.key, Hi: wire.VersionedKeys.Hi}, 64)
	}
	if i, found := slices.BinarySearchFunc(t.live, t.key, func(e session.Entry, key string) int { return strings.Compare(e.Key, key) }); found {
		for _, ref := range t.live[i].Payloads {
			delete(t.keepers, ref.Id)
		}
	}
	for _, k := range t.keepers {
		if k.end == k.first+1 {
			t.listed[k.first].Bytes += uint64(k.bytes)
		}
	}
	return err
}
