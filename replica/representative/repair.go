// Repair merges only committed facts, of which the higher version wins, so it can run beside the stream in any order
// (weighted voting 4.9). The store counts as complete only once a whole pass is on its disk.

package representative

import (
	"context"
	"errors"
	"time"

	"votefs/replica/suite"
	"votefs/store"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	repairRetry     = 200 * time.Millisecond
	repairStepBytes = 4 << 20
)

var (
	errPayloadsMissing = errors.New("no copy that answers has some of the payloads")
	errPayloadsCame    = errors.New("payloads came while others were being shed")
)

// Repair fills the store's holes and fetches its missing payloads, while the stream goes on, until
// ctx ends (weighted voting 4.9).
func (r *Representative) Repair(ctx context.Context, reader *suite.Reader) {
waiting:
	for r.behind.Wait(ctx) {
		for repaired := false; ; {
			var err error
			switch state := r.store.State(); {
			case state.Complete < state.Point.GetVersion():
				err, repaired = r.pullChanges(ctx, reader, state.Point, state.Complete), true
			case state.Wanted > 0 && !state.Witness:
				err, repaired = r.pullPayloads(ctx, reader, state), true
			case state.Witness && !state.Shed:
				err = r.shed(ctx)
			default:
				if repaired {
					r.node.Log.Info("this representative is complete", "version", state.Point.GetVersion())
					r.report()
					r.merged.Notify() // it can now tell which void payloads are in use
				}
				continue waiting
			}
			if r.check(err) != nil && !wake.Sleep(ctx, repairRetry) {
				return
			}
		}
	}
}

func (r *Representative) shed(ctx context.Context) (err error) {
	for from := record.Low; from <= record.High && err == nil; {
		from, err = r.store.Shed(from)
		if err == nil {
			_, err = r.store.Sync()
		}
		err = errors.Join(err, ctx.Err())
	}
	if err == nil && !r.store.State().Shed {
		return errPayloadsCame
	}
	return err
}

func (r *Representative) pullChanges(ctx context.Context, reader *suite.Reader, point *record.Point, since uint64) error {
	var p pace
	for from := record.Low; from <= record.High; {
		r.giveWay(ctx, &p)
		// The rules may change during a long repair, and the old members be gone.
		pages, next, err := reader.Changes(ctx, r.store.State().Point, since, from)
		if err != nil {
			if r.store.Failure() != nil || !wake.Sleep(ctx, repairRetry) {
				return err
			}
			continue
		}
		for _, facts := range pages {
			if err := r.store.Merge(facts); err != nil {
				return err
			}
		}
		if _, err := r.store.Sync(); err != nil {
			return err
		}
		from = next
	}
	if err := r.store.Repaired(point.Version); err != nil {
		return err
	}
	_, err := r.store.Sync()
	r.report()
	return errors.Join(err, r.store.SweepDoomed())
}

// payloadSearch is the outcome of the last full pass over the missing payloads.
type payloadSearch struct {
	wants   uint64   // the store's count when it began
	lacking []string // the copies that answered, and have none of those that are still missing
}

func (r *Representative) pullPayloads(ctx context.Context, reader *suite.Reader, state store.State) (result error) {
	var p pace
	rules := state.Point.GetRules()
	lacking := suite.Copies(rules)
	for after := ""; ; {
		if r.store.Full() {
			return store.ErrFull
		}
		refs, err := r.store.Wanted(after, repairStepBytes)
		if len(refs) == 0 && after == "" && r.store.State().Wanted > 0 {
			result = errPayloadsMissing // they have only just become wanted, or are miscounted
		}
		if err == nil && len(refs) == 0 && after != "" && result != nil {
			r.mu.Lock()
			r.search = payloadSearch{state.Wants, lacking}
			r.stream.ackAgain.Notify()
			r.mu.Unlock()
		}
		if err != nil || len(refs) == 0 || r.store.State().Witness {
			return errors.Join(err, result)
		}
		r.giveWay(ctx, &p)
		data := make([][]byte, len(refs))
		reader.Fetch(ctx, rules, refs, data)
		var missing []*record.Ref
		for i, ref := range refs {
			if data[i] != nil {
				err = errors.Join(err, r.store.Offer(ref.Id, data[i]))
			} else {
				missing = append(missing, ref)
			}
		}
		if len(missing) > 0 {
			result, lacking = errPayloadsMissing, reader.Lacking(ctx, lacking, missing)
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		after = refs[len(refs)-1].Id
	}
}
