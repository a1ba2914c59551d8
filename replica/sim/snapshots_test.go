package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"votefs/replica/session"
	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/base/wake"
)

var (
	allGroups = span.Range{Lo: "g", Hi: "h"}
	// copies has entries that borrow their payloads from those of the groups.
	copies      = span.Range{Lo: "x", Hi: "y"}
	anySnapshot = span.Range{Hi: "\xff"}
)

// album is what each snapshot showed when it was first read.
type album struct {
	mu     sync.Mutex
	byName map[string]string
}

func (a *album) compare(name, shown string) (first string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, seen := a.byName[name]; !seen {
		a.byName[name] = shown
	}
	return a.byName[name]
}

// photograph takes, reads and removes snapshots, and copies entries, until its node ends.
func (c *cluster) photograph(n *node) {
	m, d := c.mount(n, "photographer"), c.dice.split()
	m.users.Go(func() {
		for ; wake.Sleep(m.ctx, d.within(2*time.Second)); m.bursts.Add(1) {
			time.Sleep(time.Duration(c.lullUntil.Load()) - time.Since(c.story.began))
			var all []session.Snapshot
			if m.session.Run(m.ctx, func(tx *session.Tx) error {
				all = tx.Snapshots(anySnapshot, 100)
				return nil
			}) != nil {
				return
			}
			switch roll := d.below(10); {
			case len(all) == 0 || roll < 2 && len(all) < 5:
				m.takeSnapshot()
			case roll < 4:
				m.removeSnapshot(pick(d, all...))
			case roll < 7:
				m.copyEntry(d, pick(d, all...))
			default:
				m.readSnapshot(m.ctx, pick(d, all...))
			}
		}
	})
}

// takeSnapshot adds to the history a read of each group, since that is what a snapshot must amount to.
func (m *mount) takeSnapshot() {
	call, name := m.c.history.now(), fmt.Sprint(m.c.history.ids.Add(1))
	s, err := m.session.TakeSnapshot(m.ctx, func(*session.Tx) (string, []byte, error) { return name, nil, nil })
	if err != nil {
		return
	}
	entries, ok := m.readSnapshot(m.ctx, s)
	for group := 0; ok && group < groups; group++ {
		own := slices.DeleteFunc(slices.Clone(entries), func(e session.Entry) bool { return !keysOf(group, 0, keysPerGroup).Has(e.Key) })
		m.c.history.add(&operation{id: "snapshot " + name, mount: m.name, group: group, hi: keysPerGroup, call: call, read: values(own)})
	}
}

func (m *mount) removeSnapshot(s session.Snapshot) {
	m.c.history.marks.note("snapshot removed", m.session.Run(m.ctx, func(tx *session.Tx) error {
		tx.RemoveSnapshot(s.Name)
		return tx.Use(s)
	}) == nil)
}

// readSnapshot checks that it is as it was, payloads and all, and reports false if it could not be read to its end.
func (m *mount) readSnapshot(ctx context.Context, s session.Snapshot) (entries []session.Entry, ok bool) {
	view := m.session.View(s, nil, session.Options{})
	read := func(tx *session.Tx) error {
		entries = slices.Concat(tx.Scan(allGroups, 100), tx.Scan(copies, 100))
		return nil
	}
	if view.Run(ctx, read) != nil {
		return nil, false
	}
	var shown string
	for _, e := range entries {
		data, err := view.ReadPayloads(ctx, e.Payloads)
		for errors.Is(err, session.ErrGone) && view.Run(ctx, func(*session.Tx) error { return nil }) == nil {
			data, err = view.ReadPayloads(ctx, e.Payloads)
		}
		if err != nil {
			return nil, false
		}
		if string(data[0]) != string(payloadOf(string(e.Value))) {
			m.c.t.Errorf("the snapshot %s has the payload %q for %q", s.Name, data[0], e.Value)
		}
		shown += fmt.Sprintf("%s=%s ", e.Key, e.Value)
	}
	if first := m.c.album.compare(s.Name, shown); shown != first {
		m.c.t.Errorf("on %s the snapshot %s shows\n%s\nand it first showed\n%s", m.name, s.Name, shown, first)
	}
	m.c.history.marks.note("snapshot read", true)
	return entries, true
}

// copyEntry borrows from a live entry or from one in a snapshot.
func (m *mount) copyEntry(d *dice, s session.Snapshot) {
	from, to := keyOf(d.below(groups), d.below(keysPerGroup)), fmt.Sprint(copies.Lo, d.below(4))
	var e session.Entry
	read := func(tx *session.Tx) error {
		e, _ = tx.Get(from)
		return nil
	}
	if d.chance(0.5) {
		if m.session.View(s, nil, session.Options{}).Run(m.ctx, read) != nil {
			return
		}
		read = func(tx *session.Tx) error { return tx.Use(s) }
	}
	_ = m.session.Run(m.ctx, func(tx *session.Tx) error { // compareCopies checks whatever has committed
		err := read(tx)
		if tx.Get(to); e.Value == nil {
			tx.Clear(span.Key(to))
		} else {
			tx.Put(to, session.Entry{Value: e.Value, Payloads: []*session.Ref{e.Payloads[0].Borrow()}})
		}
		return err
	})
}

// checkSnapshots reads every snapshot once more. It then removes some, and requires that no history outlasts its last snapshot.
func (c *cluster) checkSnapshots() {
	m := c.mount(pick(c.dice, c.nodes...), "last")
	defer m.unmount(10 * time.Second)
	ctx, cancel := context.WithTimeout(m.ctx, time.Minute)
	defer cancel()
	var all []session.Snapshot
	if err := m.session.Run(ctx, func(tx *session.Tx) error {
		all = tx.Snapshots(anySnapshot, 100)
		return nil
	}); err != nil {
		c.t.Fatal(err)
	}
	all = slices.DeleteFunc(all, func(s session.Snapshot) bool {
		if _, ok := m.readSnapshot(ctx, s); !ok {
			c.t.Errorf("the snapshot %s cannot be read", s.Name)
		}
		remove := c.dice.chance(0.6)
		if remove {
			m.removeSnapshot(s)
		}
		return remove
	})
	c.await("the history to be trimmed", func() (trimmed bool) {
		trimmed = m.session.Sync(ctx) == nil
		err := m.session.EachPast(ctx, func(past wire.Past) bool {
			trimmed = trimmed && slices.ContainsFunc(all, func(s session.Snapshot) bool { return past.ShownAt(s.Version) })
			return trimmed
		})
		return trimmed && err == nil
	})
}
