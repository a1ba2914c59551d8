// A key's real neighbour is the nearest entry that no later gap covers. Two rounds to a read quorum find it, however
// many leftovers lie between (replicated directories 4.3).

package suite

import (
	"context"

	"votefs/replica/wire"
	"votefs/store/record"
)

// Neighbour returns the real predecessor of key or, if up, the first real entry at or above it. It
// takes at most two rounds, however many leftovers lie between (replicated directories 4.3.2).
//
// The first round finds the newest gap next to key. Every deletion between key and its neighbour
// is at most that old, so the neighbour is the nearest entry that is newer, or else the gap's end.
func (r *Reader) Neighbour(ctx context.Context, point *record.Point, key string, up bool) (*record.Entry, error) {
	replies, err := r.ask(ctx, &wire.Read{Point: point, Neighbour: &wire.Neighbour{Key: key, Up: up}}, foreground)
	if err != nil {
		return nil, err
	}
	newest := replies[0]
	for _, reply := range replies {
		if entryOf(reply) == nil {
			return nil, wire.ErrUnexpected
		}
		if reply.Gap > newest.Gap {
			newest = reply
		}
	}
	end := entryOf(newest)
	if best := nearest(end, replies, up); best.Key == end.Key || best.Version > newest.Gap {
		// Nobody has anything nearer than best, and it is no leftover.
		return best, nil
	}
	second := &wire.Neighbour{Key: key, Up: up, Second: true, Gap: newest.Gap, End: end.Key}
	replies, err = r.ask(ctx, &wire.Read{Point: point, Neighbour: second}, foreground)
	if err != nil {
		return nil, err
	}
	return nearest(end, replies, up), nil
}

// nearest returns the newest entry for the nearest key, among best and those of the replies.
func nearest(best *record.Entry, replies []*wire.ReadReply, up bool) *record.Entry {
	for _, reply := range replies {
		switch e := entryOf(reply); {
		case e == nil:
		case e.Key == best.Key:
			if e.Version > best.Version {
				best = e
			}
		case (e.Key < best.Key) == up:
			best = e
		}
	}
	return best
}

func entryOf(reply *wire.ReadReply) *record.Entry {
	if entries := reply.GetFacts().GetEntries(); len(entries) > 0 {
		return entries[0]
	}
	return nil
}
