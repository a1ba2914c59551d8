// If no member of a read quorum has a lease outstanding, nothing can be committing, and the newest commit point among
// them is the container's (weighted voting 3.3). A stale read asks only the nearest copy (4.3).

package suite

import (
	"context"
	"slices"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

const surveyTimeout = 2 * time.Second

// View is what can be read of a container without a coordinator.
type View struct {
	Point      *record.Point
	Unresolved span.Set // the keys of intents that may or may not have committed
	// The disk of one of the copies that were asked.
	TotalBytes, FreeBytes uint64
}

func (v *View) measure(node string, totalBytes, freeBytes uint64) {
	if m := v.Point.GetRules().Member(node); m != nil && !m.Witness {
		v.TotalBytes, v.FreeBytes = totalBytes, freeBytes
	}
}

// Survey reads the state of a container that has no coordinator. It needs a read quorum whose members
// have no lease outstanding, which shows that no session holds a lock. The newest commit point that
// they or the caller know is current for all keys but the unresolved ones.
func (r *Reader) Survey(ctx context.Context, known *record.Point) (*View, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	peers := r.node.Peers()
	answers := wire.AskAll(ctx, r.node.Transport, peers, surveyTimeout, &wire.Survey{})
	v, voters := &View{Point: known}, map[string]quorum.VoterID{}
	var intents []*record.Batch
	for range peers {
		a := <-answers
		if !a.Reply.GetNoLease() || record.Forked(v.Point, a.Reply.Point) && (v.Point != known || !a.Reply.Point.Outruns(known)) {
			continue
		}
		if a.Reply.Point.GetVersion() > v.Point.GetVersion() {
			v.Point = a.Reply.Point
		}
		voters[a.Node] = wire.VoterOf(a.Reply)
		v.measure(a.Node, a.Reply.TotalBytes, a.Reply.FreeBytes)
		intents = slices.DeleteFunc(append(intents, a.Reply.Intents...), func(b *record.Batch) bool { return b.Version <= v.Point.GetVersion() })
		reads := func(rules *record.Rules) bool { return quorum.Reads(rules, quorum.Tally(rules, voters, nil)) }
		if reads(v.Point.GetRules()) && !slices.ContainsFunc(intents, func(b *record.Batch) bool { return b.Rules != nil && !reads(b.Rules) }) {
			for _, b := range intents {
				v.doubt(b)
			}
			return v, nil
		}
	}
	return nil, ErrNoQuorum
}

func (v *View) doubt(b *record.Batch) {
	for _, e := range b.Facts.GetEntries() {
		if e.Version == b.Version {
			v.Unresolved.Add(span.Key(e.Key))
		}
	}
	for _, g := range b.Facts.GetGaps() {
		v.Unresolved.Add(span.Range{Lo: span.After(g.Low), Hi: g.High})
	}
}

// Nearest finds the nearest copy, and returns a view whose reads go to it alone and take whatever it
// has. This is the paper's r = 0.
func (r *Reader) Nearest(ctx context.Context) (*View, error) {
	v := &View{}
	request := func() wire.Call[*wire.ProbeReply] { return &wire.Probe{} }
	if !poll(ctx, r, r.node.Peers(), foreground, &r.forPayloads, request, func(node string, reply *wire.ProbeReply) (done, alone bool) {
		m := reply.Point.GetRules().Member(node)
		if m == nil || m.Witness || m.Disk != reply.Disk {
			return false, false
		}
		v.Point = &record.Point{Rules: &record.Rules{Members: []*record.Member{m}}}
		v.measure(node, reply.TotalBytes, reply.FreeBytes)
		return true, true
	}) {
		return nil, ErrNoQuorum
	}
	return v, nil
}
