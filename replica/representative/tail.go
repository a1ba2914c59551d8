// No reply may be too large to send, whatever the intents hold. An abridged one can still be counted and compared, and
// an outline covers at least the keys that are undecided. The papers have no such limit.

package representative

import (
	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/base/span"
	"votefs/store/record"
)

// maxTailBytes bounds the intents in one reply. Replies to polls and surveys share a connection with leases.
const maxTailBytes = 1 << 20

func large(intents []*record.Batch) bool {
	bytes := 0
	for _, b := range intents {
		bytes += 160 * len(b.Fresh)
		for _, e := range b.Facts.GetEntries() {
			bytes += e.Weight()
		}
		for _, g := range b.Facts.GetGaps() {
			bytes += len(g.Low) + len(g.High)
		}
	}
	return bytes > maxTailBytes
}

// abridged returns intents without their payloads, and with only those facts that facts gives.
func abridged(intents []*record.Batch, facts func(*record.Batch) *record.Facts) []*record.Batch {
	out := make([]*record.Batch, len(intents))
	for i, b := range intents {
		out[i] = &record.Batch{Epoch: b.Epoch, Version: b.Version, Rules: b.Rules, Facts: facts(b)}
	}
	return out
}

// abridge leaves a promise with all that it takes to count it and to compare it with others.
func abridge(reply *wire.PrepareReply) {
	reply.Abridged = large(reply.Intents)
	if reply.Abridged {
		reply.Intents = abridged(reply.Intents, func(*record.Batch) *record.Facts { return nil })
	}
}

// outline returns intents that are not large, and that touch at least the keys that these do.
func outline(intents []*record.Batch) []*record.Batch {
	if large(intents) {
		intents = abridged(intents, keysOf)
	}
	if large(intents) {
		intents = abridged(intents, extentOf)
	}
	return intents
}

func keysOf(b *record.Batch) *record.Facts {
	facts := &record.Facts{Gaps: b.Facts.GetGaps()}
	for _, e := range b.Facts.GetEntries() {
		facts.Entries = append(facts.Entries, &record.Entry{Key: e.Key, Version: e.Version})
	}
	return facts
}

// extentOf relies on the entries being in order, and including both ends of every gap.
func extentOf(b *record.Batch) *record.Facts {
	entries := b.Facts.GetEntries()
	if len(entries) == 0 {
		return nil
	}
	first, last := entries[0].Key, entries[len(entries)-1].Key
	return &record.Facts{
		Entries: []*record.Entry{{Key: first, Version: b.Version}},
		Gaps:    []*record.Gap{{Low: first, High: span.After(last), Version: b.Version}},
	}
}

// SendTail sends the intents of an abridged promise in full.
func (r *Representative) SendTail(epoch uint64, stream wire.Stream) error {
	_, intents, err := r.store.Tail()
	if err != nil {
		return r.check(err)
	}
	if r.store.State().Promised != epoch {
		return store.ErrSuperseded
	}
	for _, b := range intents {
		if err := stream.Send(&wire.Frame{Append: &wire.Append{Batch: b}}); err != nil {
			return err
		}
	}
	_, _ = stream.Recv() // to return would end the stream, perhaps before all has arrived
	return nil
}
