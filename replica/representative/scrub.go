package representative

import (
	"context"
	"errors"
	"slices"

	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/base/span"
	"votefs/store/base/wake"
	"votefs/store/record"
)

// Scrub takes one step of a scrub.
func (r *Representative) Scrub(ctx context.Context, req *wire.Scrub, reader *suite.Reader) *wire.Scrubbed {
	out := &wire.Scrubbed{}
	if err := r.check(r.scrub(ctx, req, reader, out)); err != nil {
		return &wire.Scrubbed{Failure: err.Error(), Damaged: errors.Is(err, store.ErrCorrupt)}
	}
	return out
}

func (r *Representative) scrub(ctx context.Context, req *wire.Scrub, reader *suite.Reader, out *wire.Scrubbed) (err error) {
	if r.forks(req.Point, 0, nil) {
		return store.ErrForked
	}
	if err := r.catchUp(ctx, req.Point); err != nil {
		return err
	}
	keys := span.Range{Lo: req.Lo, Hi: req.Hi}
	switch req.Step {
	case wire.Scrub_LIST:
		var page store.Listing
		page, err = r.store.List(keys)
		out.Entries, out.Next, out.Complete = page.Entries, page.Next, page.Complete
	case wire.Scrub_RESTORE:
		out.Entries, err = r.store.Restore(req.Entries, req.Horizon)
		r.repaired()
	case wire.Scrub_VERIFY:
		var flaws []store.Flaw
		out.Bytes, flaws, err = r.store.VerifyPayloads(ctx, keys)
		if len(flaws) > 0 {
			defer r.repaired()
		}
		if err == nil && len(flaws) > 0 {
			out.Flaws, err = r.refetch(ctx, reader, req.Point.GetRules(), flaws)
		}
	case wire.Scrub_TABLES:
		err = r.store.VerifyDisk()
	case wire.Scrub_AUDIT:
		rest := 0
		if req.Gentle {
			rest = 1 // no more, since its snapshot keeps the space of deleted files from coming back
		}
		var audit store.Audit
		audit, err = r.store.Audit(req.Drop, wake.Pace(ctx, rest))
		if audit != (store.Audit{}) {
			r.repaired()
		}
		out.Unowned, out.Dropped, out.Miscounted = audit.Unowned, audit.Dropped, audit.Miscounted
	default:
		err = wire.ErrUnexpected
	}
	return err
}

// repaired leaves what is still wanted to Repair, and tells the coordinator.
func (r *Representative) repaired() {
	r.behind.Notify()
	r.report()
}

// refetch does not leave the payloads to Repair, so that it can say what became of each.
func (r *Representative) refetch(ctx context.Context, reader *suite.Reader, rules *record.Rules, flaws []store.Flaw) (out []*wire.Flaw, err error) {
	others := &record.Rules{Members: slices.DeleteFunc(slices.Clone(rules.GetMembers()), func(m *record.Member) bool { return m.Node == r.node.Name })}
	const batch = 64
	for some := range slices.Chunk(flaws, batch) {
		refs, data := make([]*record.Ref, len(some)), make([][]byte, len(some))
		for i, f := range some {
			refs[i] = f.Ref
		}
		witness := r.store.State().Witness
		if !witness {
			reader.Fetch(ctx, others, refs, data)
		}
		for i, f := range some {
			flaw := &wire.Flaw{Owner: f.Owner, Id: f.Ref.Id, Damaged: f.Damaged, Forgotten: f.Forgotten, Elsewhere: data[i] != nil, Repaired: witness}
			out = append(out, flaw)
			if flaw.Elsewhere && !r.store.Full() {
				err, flaw.Repaired = errors.Join(err, r.store.Offer(f.Ref.Id, data[i])), true
			}
		}
		_, syncErr := r.store.Sync()
		if err = errors.Join(err, syncErr, ctx.Err()); err != nil {
			return nil, err
		}
	}
	return out, nil
}
