package suite

import (
	"context"
	"slices"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/record"
	"votefs/store/span"
)

const surveyTimeout = 2 * time.Second

// Survey reads the state of a container that has no coordinator. It needs a read quorum whose members
// have no lease outstanding, which shows that no session holds a lock. It returns the newest commit
// point, which is current for all keys but those of intents that may or may not have committed.
// The caller may know of a later point than any of them does.
func (r *Reader) Survey(ctx context.Context, known *record.Point) (point *record.Point, unresolved *span.Set, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	point = known
	peers := r.node.Peers()
	answers := wire.AskAll(ctx, r.node.Transport, peers, surveyTimeout, &wire.Request{Survey: &wire.Survey{}})
	voices := map[string]quorum.Voice{}
	var intents []*record.Batch
	for range peers {
		a := <-answers
		if !a.Reply.GetOk() || record.Forked(point, a.Reply.Point) {
			continue
		}
		if a.Reply.Point.GetVersion() > point.GetVersion() {
			point = a.Reply.Point
		}
		voices[a.Node] = a.Reply.Voice()
		intents = slices.DeleteFunc(append(intents, a.Reply.Intents...), func(b *record.Batch) bool { return b.Version <= point.GetVersion() })
		reads := func(rules *record.Rules) bool { return quorum.Reads(rules, quorum.Roll(rules, voices, nil)) }
		if reads(point.GetRules()) && !slices.ContainsFunc(intents, func(b *record.Batch) bool { return b.Rules != nil && !reads(b.Rules) }) {
			return point, keysOf(intents), nil
		}
	}
	return nil, nil, ErrNoQuorum
}

func keysOf(intents []*record.Batch) *span.Set {
	keys := &span.Set{}
	for _, b := range intents {
		for _, e := range b.Facts.GetEntries() {
			if e.Version == b.Version {
				keys.Add(span.Key(e.Key))
			}
		}
		for _, g := range b.Facts.GetGaps() {
			keys.Add(span.Range{Lo: span.After(g.Low), Hi: g.High})
		}
	}
	return keys
}

// Nearest finds the nearest copy, and returns a point at which reads go to it alone and take
// whatever it has. This is the paper's r = 0.
func (r *Reader) Nearest(ctx context.Context) (point *record.Point, err error) {
	request := func() *wire.Request { return &wire.Request{Probe: &wire.Probe{}} }
	if !r.poll(ctx, r.node.Peers(), foreground, &r.forPayloads, request, func(node string, reply *wire.Reply) (done, alone bool) {
		m := reply.Point.GetRules().Member(node)
		if m == nil || m.Witness || m.Disk != reply.Disk {
			return false, false
		}
		point = &record.Point{Rules: &record.Rules{Members: []*record.Member{m}}}
		return true, true
	}) {
		return nil, ErrNoQuorum
	}
	return point, nil
}
