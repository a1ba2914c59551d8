package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"votefs/replica/session"
	"votefs/store/base/span"
	"votefs/store/base/wake"
)

// The map holds a few groups of keys, and each transaction works within one group. Each transaction
// that writes also adds a key to a journal, which shows at the end which of them committed.
const (
	groups       = 3
	keysPerGroup = 6
)

var journal = span.Range{Lo: "j", Hi: "k"}

func keyOf(group, i int) string { return fmt.Sprintf("g%d/%d", group, i) }

func keysOf(group, lo, hi int) span.Range {
	return span.Range{Lo: keyOf(group, lo), Hi: keyOf(group, hi)}
}

func payloadOf(value string) []byte { return []byte("the payload of " + value) }

// mount is a session and the goroutines that use it.
type mount struct {
	c       *cluster
	name    string
	session *session.Session
	ctx     context.Context
	cancel  context.CancelFunc
	users   sync.WaitGroup
	breaks  atomic.Int64
	bursts  atomic.Int64
	// For each group, how many of this session's writes are not known to have committed.
	unsynced [groups]atomic.Int64
}

// boot starts a node with its mounts.
func (c *cluster) boot(n *node, holdRepair bool) {
	if n.container != nil {
		return
	}
	c.start(n, holdRepair)
	// Beside a filesystem there is less of this work, which would otherwise take most of the run's time.
	most, rest := 2, time.Duration(0)
	if c.programs != nil {
		most, rest = 1, 2*time.Second
		n.volume = mountVolume(n)
		c.programs(n)
	}
	if c.album != nil {
		c.photograph(n)
	}
	for i := range 1 + c.dice.below(most) {
		m := c.mount(n, fmt.Sprint(i))
		writeShare := pick(c.dice, 0, 0.3, 0.8, 0.8)
		for range 1 + c.dice.below(most) {
			d := c.dice.split()
			m.users.Go(func() { m.work(d, writeShare, rest) })
		}
	}
}

func (c *cluster) mount(n *node, name string) *mount {
	m := &mount{c: c, name: fmt.Sprintf("%s%d/%s", n.name, c.history.ids.Add(1), name)}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	wide := pick(c.dice, span.Range{}, span.Range{Lo: "g", Hi: "h"}, span.Range{Lo: "a", Hi: "z"})
	m.session = n.container.NewSession(name, session.Options{
		Grain: func(keys span.Range) (need, want span.Range) {
			if wide.Covers(keys) {
				return keys, wide
			}
			return keys, keys
		},
		Region: func(span.Range) span.Range { return span.Range{Lo: "a", Hi: "z"} },
		Recall: func(span.Range) { time.Sleep(c.net.dice.within(4 * time.Millisecond)) },
		Diverting: func(change session.Change) {
			if op, noted := change.Note.(*operation); noted {
				op.diverted.Store(true)
			}
		},
		Broken: func(bool) { m.breaks.Add(1) },
	})
	n.mounts = append(n.mounts, m)
	context.AfterFunc(n.alive, m.die)
	return m
}

func (m *mount) die() {
	m.cancel()
	m.session.Abandon()
}

func (m *mount) unmount(timeout time.Duration) {
	m.cancel()
	m.users.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	_ = m.session.Close(ctx) // the journal shows what became of its transactions
}

// work runs bursts of transactions, each followed by a sync and a rest.
func (m *mount) work(d *dice, writeShare float64, rest time.Duration) {
	favourite := d.below(groups)
	for m.ctx.Err() == nil {
		time.Sleep(time.Duration(m.c.lullUntil.Load()) - time.Since(m.c.story.began))
		breaks := m.breaks.Load()
		var burst []*operation
		for range 1 + d.below(6) {
			time.Sleep(d.within(pick(d, time.Millisecond, 20*time.Millisecond, 400*time.Millisecond)))
			if d.chance(0.05) {
				m.holdOrClaim(d)
			} else if op := m.transact(d, pick(d, favourite, favourite, d.below(groups)), d.chance(writeShare)); op != nil {
				burst = append(burst, op)
			}
		}
		if err := m.session.Sync(m.ctx); err != nil && !errors.Is(err, session.ErrDiverted) {
			return
		}
		// Once a transaction can run, any recovery is over, and soon after that it has been reported.
		if m.session.Run(m.ctx, func(*session.Tx) error { return nil }) != nil {
			return
		}
		time.Sleep(time.Microsecond)
		for _, op := range burst {
			op.settle(m.c.history.now(), m.breaks.Load() != breaks)
			if op.writes != nil {
				m.unsynced[op.group].Add(-1)
			}
		}
		m.bursts.Add(1)
		wake.Sleep(m.ctx, rest)
	}
}

// transact reads a range of a group and, if it is to write, then clears and puts keys within it.
func (m *mount) transact(d *dice, group int, write bool) *operation {
	lo := d.below(keysPerGroup)
	op := &operation{mount: m.name, group: group, lo: lo, hi: lo + 1 + d.below(keysPerGroup-lo), call: m.c.history.now()}
	op.id = fmt.Sprint(m.c.history.ids.Add(1))
	clearLo := op.lo + d.below(op.hi-op.lo)
	clearHi := clearLo + d.below(op.hi-clearLo+1)
	puts := map[int]*session.Payload{}
	for range d.below(3) {
		i := op.lo + d.below(op.hi-op.lo)
		puts[i] = m.session.NewPayload(payloadOf(fmt.Sprint(op.id, ".", i)))
	}
	var entries []session.Entry
	if err := m.session.Run(m.ctx, func(tx *session.Tx) error {
		if op.lo%2 == 0 {
			tx.Expect(keysOf(group, op.lo, op.hi))
		}
		entries = tx.Scan(keysOf(group, op.lo, op.hi), keysPerGroup)
		op.read = values(entries)
		if write {
			after := op.read
			clear(after[clearLo:clearHi])
			tx.Clear(keysOf(group, clearLo, clearHi))
			for i, p := range puts {
				after[i] = fmt.Sprint(op.id, ".", i)
				tx.Put(keyOf(group, i), session.Entry{Value: []byte(after[i]), Payloads: []*session.Ref{tx.Add(p)}})
			}
			tx.Put(journal.Lo+m.name+"/"+op.id, session.Entry{})
			tx.Note(op)
			op.writes = &after
		}
		tx.Then(func(lease time.Duration) {
			op.unlocked = lease == 0
			op.tentative = m.unsynced[group].Load() > 0
			if write {
				m.unsynced[group].Add(1)
			}
			m.c.history.add(op)
		})
		return nil
	}); err != nil {
		if m.ctx.Err() == nil {
			m.c.t.Errorf("%s: %v", m.name, err)
		}
		return nil
	}
	if len(entries) > 0 && d.chance(0.3) {
		// Another transaction may have replaced the entry by now, so only wrong bytes are a failure.
		if data, err := m.session.ReadPayloads(m.ctx, entries[0].Payloads); err == nil && !bytes.Equal(data[0], payloadOf(string(entries[0].Value))) {
			m.c.t.Errorf("%s read the payload %q for %q", m.name, data[0], entries[0].Value)
		}
	}
	return op
}

func values(entries []session.Entry) (v state) {
	for _, e := range entries {
		_, index, _ := strings.Cut(e.Key, "/")
		v[index[0]-'0'] = string(e.Value)
	}
	return v
}

// holdOrClaim holds a key for a while or tries to claim it. Both must come to an end.
func (m *mount) holdOrClaim(d *dice) {
	const key = "h"
	hold := d.chance(0.5)
	err := m.session.Run(m.ctx, func(tx *session.Tx) error {
		if hold {
			tx.Hold(key)
		} else {
			tx.Claim(key)
		}
		return nil
	})
	if err == nil && hold {
		time.AfterFunc(d.within(time.Second), func() { m.session.Unhold(key) })
	} else if err != nil && m.ctx.Err() == nil {
		m.c.t.Errorf("%s: %v", m.name, err)
	}
}
