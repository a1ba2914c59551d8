package scrub

import (
	"context"
	"fmt"
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/base/wake"
	"votefs/store/record"
)

// Everything holds every key of a container.
var Everything = span.Range{Lo: record.Low, Hi: span.After(record.High)}

// Tables has each store verify its journal, its pages and the tables of badger.
func (p *Pass) Tables(ctx context.Context) error {
	_, err := p.step(ctx, p.subjects(), &wire.Scrub{Step: wire.Scrub_TABLES})
	return err
}

// Page compares the first page of keys between the representatives, puts back what one has lost, and
// verifies the payloads. It returns the key at which the next page starts.
func (p *Pass) Page(ctx context.Context, keys span.Range) (next string, err error) {
	if err := p.options.Pause(); err != nil {
		return "", err
	}
	listings, err := p.list(ctx, keys)
	if err != nil || len(p.subjects()) == 0 {
		return keys.Hi, err
	}
	c := compare(listings, keys)
	for _, d := range c.disputes {
		p.Unverified = true
		p.options.Found(d)
	}
	for node, entries := range c.lost {
		if err := p.restore(ctx, node, entries, c.horizon); err != nil {
			return "", err
		}
	}
	var bytes uint64
	if c.payloads {
		bytes, err = p.verify(ctx, span.Range{Lo: keys.Lo, Hi: c.next})
		if err != nil {
			return "", err
		}
	}
	p.options.Checked(c.records, bytes)
	return c.next, nil
}

// list returns the listings of the representatives that have all that was committed when the scrub began.
func (p *Pass) list(ctx context.Context, keys span.Range) (map[string]*wire.Scrubbed, error) {
	for began := time.Now(); ; wake.Sleep(ctx, 100*time.Millisecond) {
		listings, err := p.step(ctx, slices.Clone(p.nodes), &wire.Scrub{Step: wire.Scrub_LIST, Lo: keys.Lo, Hi: keys.Hi})
		behind := false
		for node, listing := range listings {
			switch {
			case listing.Complete >= p.point.Version:
			case time.Since(began) < silenceTimeout:
				behind = true
			default:
				p.leaveOut(node, "it is still catching up")
				delete(listings, node)
			}
		}
		if !behind {
			return listings, err
		}
	}
}

func (p *Pass) restore(ctx context.Context, node string, entries []*record.Entry, horizon uint64) error {
	replies, err := p.step(ctx, []string{node}, &wire.Scrub{Step: wire.Scrub_RESTORE, Entries: entries, Horizon: horizon})
	for _, e := range replies[node].GetEntries() {
		p.options.Found(Damage{Kind: LostRecord, Node: node, Key: e.Key, Detail: "a record was lost, and has been put back from another copy", Repaired: true})
	}
	// The gap over an entry that was refused has been written since, which does not prove that it was deleted.
	p.Unverified = p.Unverified || len(replies[node].GetEntries()) < len(entries)
	return err
}

func (p *Pass) verify(ctx context.Context, keys span.Range) (bytes uint64, err error) {
	replies, err := p.step(ctx, p.subjects(), &wire.Scrub{Step: wire.Scrub_VERIFY, Lo: keys.Lo, Hi: keys.Hi})
	var now *record.Point
	for node, reply := range replies {
		bytes += reply.Bytes
		for _, f := range reply.Flaws {
			d := Damage{Kind: MissingPayload, Node: node, Key: f.Owner, Detail: "data was missing", Repaired: f.Repaired}
			if f.Damaged {
				d.Kind, d.Detail = DamagedPayload, "data had a wrong checksum"
			}
			switch {
			case f.Elsewhere && !f.Damaged && !f.Forgotten:
				continue // repair had yet to fetch it
			case f.Repaired && f.Elsewhere:
				d.Detail += ", and has been fetched from another copy"
			case f.Repaired:
				d.Detail = "a witness had forgotten that it lacks some data"
			case f.Elsewhere:
				d.Detail += ", and will be fetched from another copy once this disk has room"
			default:
				if now == nil {
					now = p.newest(ctx)
				}
				if p.replaced(ctx, now, f) {
					continue
				}
				d.Detail += ", and no copy that answers has it intact"
			}
			p.options.Found(d)
		}
	}
	return bytes, err
}

// replaced reports whether the others lack a payload because it has just been overwritten.
func (p *Pass) replaced(ctx context.Context, now *record.Point, f *wire.Flaw) bool {
	entries, _, err := p.reader.Scan(ctx, now, span.Key(f.Owner), 1)
	return err == nil && (len(entries) == 0 || !entries[0].Names(f.Id))
}

// Audit accounts for the payloads of each store. It deletes those without an owner, so it must come after
// the Pages of Everything.
func (p *Pass) Audit(ctx context.Context) error {
	replies, err := p.step(ctx, p.subjects(), &wire.Scrub{Step: wire.Scrub_AUDIT, Drop: !p.Unverified, Gentle: p.options.Background})
	for node, reply := range replies {
		if reply.Miscounted {
			p.options.Found(Damage{Kind: WantedCount, Node: node, Detail: "the count of payloads to be fetched was wrong", Repaired: true})
		}
		if reply.Dropped > 0 {
			p.options.Found(Damage{Kind: UnownedPayloads, Node: node, Repaired: true,
				Detail: fmt.Sprintf("payloads that belong to no file have been deleted (%d)", reply.Dropped)})
		}
		if left := reply.Unowned - reply.Dropped; left > 0 {
			p.options.Found(Damage{Kind: UnownedPayloads, Node: node,
				Detail: fmt.Sprintf("payloads that belong to no file (%d) are left for a later scrub that reaches every copy", left)})
		}
	}
	return err
}
