package coordinator

import (
	"context"
	"log/slog"
	"sync"
	"testing"

	"votefs/replica/wire"
	"votefs/store/base/span"
)

// asker is a holder that keeps what it is sent.
type asker struct {
	holder
	grants, recalls int
	last            *wire.Frame
}

func newAsker(table *lockTable) *asker {
	a := &asker{}
	a.contest = func() bool { return true }
	a.send = func(frame *wire.Frame) {
		a.last = frame
		if frame.Grant != nil {
			a.grants++
		} else {
			a.recalls++
		}
	}
	table.holders = append(table.holders, &a.holder)
	return a
}

func lockOn(key string, write bool) *wire.Acquire {
	return &wire.Acquire{Locks: []*wire.Lock{{Need: wire.NewRange(span.Key(key)), Want: &wire.Range{Lo: "a", Hi: "z"}, Write: write}}}
}

func TestAReaderWaitsBehindAWriterThatWaits(t *testing.T) {
	table := &lockTable{}
	first, writer, second := newAsker(table), newAsker(table), newAsker(table)
	table.acquire(&first.holder, lockOn("k", false))
	table.schedule()
	expect(t, "the first grant", first.last.Grant.Read[0].Keys(), span.Range{Lo: "a", Hi: "z"})

	table.acquire(&writer.holder, lockOn("k", true))
	table.acquire(&second.holder, lockOn("k", false))
	table.schedule()
	table.schedule()
	expect(t, "recalls", first.recalls, 1)
	expect(t, "grants before the release", writer.grants+second.grants, 0)

	table.release(&first.holder, &wire.Release{Id: first.last.Recall.Id, Keys: wire.NewRange(span.Key("k"))})
	table.schedule()
	expect(t, "the writer holds the key", writer.write.Covers(span.Key("k")), true)
	expect(t, "and none that the first has kept", writer.write.Overlaps(span.Key("j")), false)
	expect(t, "grants to the second reader", second.grants, 0)
	expect(t, "recalls from the writer", writer.recalls, 1)
}

func TestARefusedRecallRefusesTheWriter(t *testing.T) {
	table := &lockTable{}
	reader, writer := newAsker(table), newAsker(table)
	table.acquire(&reader.holder, lockOn("k", false))
	table.acquire(&writer.holder, lockOn("k", true))
	table.schedule()
	table.release(&reader.holder, &wire.Release{Id: reader.last.Recall.Id, Keys: wire.NewRange(span.Key("k")), Refused: true})
	expect(t, "refused", writer.last.Grant.Refused.Keys(), span.Key("k"))
	expect(t, "still waiting", len(table.waiting), 0)
}

func TestASilentSessionKeepsItsLocksUntilItsBreakHasCommitted(t *testing.T) {
	r := newRig(nil, "a")
	sessions := &sessionTable{
		ctx: t.Context(), mu: &sync.Mutex{}, node: wire.LocalNode{Now: r.now, Log: slog.New(slog.DiscardHandler)},
		log: r.log, queue: r.queue, freeBytes: r.followers.freeBytes, byName: map[string]*sessionState{},
	}
	open := func(name string) *sessionState {
		hello := &wire.Hello{Session: &wire.Identity{Name: name, Instance: 1}, Attempt: 1}
		s, err := sessions.greet(context.Background(), hello, &sessionStream{out: wire.NewOutbox(), close: func(error) {}})
		expect(t, "greeting", err, nil)
		expect(t, "attached before its record has committed", sessions.attached(s), false)
		r.order()
		r.commit()
		return s
	}
	silent, other := open("silent"), open("other")
	expect(t, "acquiring", sessions.handle(silent, &wire.Frame{Acquire: lockOn("k", true)}), nil)
	ship := &wire.Frame{Ship: &wire.Ship{Txns: []*wire.Txn{put("k")}}}
	ship.Ship.Txns[0].Seq = 1
	expect(t, "shipping without the lock fails", sessions.handle(other, ship) != nil, true)
	expect(t, "shipping with it", sessions.handle(silent, ship), nil)
	expect(t, "shipping again fails", sessions.handle(silent, ship) != nil, true)

	r.time += 2 * reclaimTime
	expect(t, "contending", sessions.handle(other, &wire.Frame{Acquire: lockOn("k", true)}), nil)
	r.order()
	expect(t, "granted before the commit", other.locks.write.Covers(span.Key("k")), false)
	r.commit()
	expect(t, "granted after it", other.locks.write.Covers(span.Key("k")), true)
	expect(t, "the record", silent.committed, sessionRecord{instance: 1, seq: 1, broken: true})
}
