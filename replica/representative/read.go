// A reply says that it is complete only if the store has every fact up to the reader's commit point. Otherwise it gives
// the versions of its gaps too, for the reader to combine with a read quorum's (replicated directories 3 and 4.2).

package representative

import (
	"context"
	"errors"
	"time"

	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/record"
)

const (
	// catchUpWait is how long a read waits for a committed batch that is still on its way here.
	catchUpWait  = 20 * time.Millisecond
	maxScanLimit = 4096
)

func (r *Representative) read(ctx context.Context, read *wire.Read, reply *wire.ReadReply) (err error) {
	if !r.store.State().Point.Outruns(read.Point) && r.forks(read.Point, 0, nil) {
		return store.ErrForked
	}
	if err := r.catchUp(ctx, read.Point); err != nil {
		return err
	}
	state := r.store.State()
	reply.Complete, reply.CompleteThrough, reply.DataThrough = state.Complete >= read.Point.GetVersion(), state.Complete, state.DataThrough()
	reply.Facts, reply.Wanted = &record.Facts{}, state.Wanted
	switch n := read.Neighbour; {
	case read.Scan != nil:
		limit := int(min(read.Scan.Limit, maxScanLimit))
		reply.Facts.Entries, reply.Next, err = r.store.Scan(read.Scan.Keys.Keys(), limit, !reply.Complete || read.Scan.Gaps)
	case read.Changes != nil:
		reply.Facts, reply.Next, err = r.store.Changes(read.Changes.Since, read.Changes.From)
	case n != nil:
		var e *record.Entry
		if n.Second {
			e, err = r.store.Superseder(n.Key, n.Up, n.Gap, n.End)
		} else {
			e, reply.Gap, err = r.store.Neighbour(n.Key, n.Up, !reply.Complete)
		}
		if e != nil {
			reply.Facts.Entries = []*record.Entry{e}
		}
	}
	return err
}

// catchUp merges the intents that point commits. If the stream is about to bring the rest, it waits
// a moment, since that is cheaper than the reader's asking other nodes.
func (r *Representative) catchUp(ctx context.Context, point *record.Point) error {
	state := r.store.State()
	if state.Point.GetVersion() >= point.GetVersion() {
		return nil
	}
	if state.Last < point.Version && state.Complete == state.Point.GetVersion() && r.Idle() > 0 {
		ctx, cancel := context.WithTimeout(ctx, catchUpWait)
		defer cancel()
		r.awaitBatch(ctx, point.Version) // or answer as incomplete
	}
	defer r.merged.Notify()
	return r.store.Learn(point)
}

func (r *Representative) fetch(fetch *wire.Fetch, reply *wire.FetchReply) error {
	bytes := 0
	for _, ref := range fetch.Refs {
		data, err := r.store.Payload(ref)
		if errors.Is(err, store.ErrCrowded) {
			return err
		}
		if err != nil {
			r.node.Log.Error("cannot read a payload here, so another copy will serve it", "error", err)
			r.behind.Notify()
			r.report()
		} else if data != nil {
			reply.Payloads = append(reply.Payloads, &wire.Payload{Id: ref.Id, Data: data})
		}
		bytes += len(data)
		if bytes >= wire.MaxFetchBytes {
			break
		}
	}
	return nil
}

func (r *Representative) supply(supply *wire.Supply) error {
	err := r.store.Learn(supply.Point)
	for _, p := range supply.Payloads {
		if err == nil {
			err = r.store.Offer(p.Id, p.Data)
		}
	}
	if err == nil {
		_, err = r.store.Sync()
	}
	r.report()
	return err
}
