package representative

import (
	"context"
	"errors"
	"time"

	"votefs/replica/suite"
	"votefs/replica/wake"
	"votefs/store/record"
)

const (
	repairRetry     = 200 * time.Millisecond
	repairStepBytes = 4 << 20
)

var errPayloadsMissing = errors.New("no copy that answers has some of the payloads")

// Repair fills the store's holes and fetches its missing payloads, while the stream goes on, until
// ctx ends (weighted-voting 4.9).
func (r *Representative) Repair(ctx context.Context, reader *suite.Reader) {
	for r.behind.Wait(ctx) {
		for repaired := false; ; repaired = true {
			state := r.store.State()
			if state.Whole() >= state.Point.GetVersion() {
				if repaired {
					r.node.Log.Info("this copy is complete", "version", state.Point.GetVersion())
				}
				break
			}
			var err error
			if state.Complete < state.Point.GetVersion() {
				err = r.pullChanges(ctx, reader, state.Point, state.Complete)
			} else {
				err = r.pullPayloads(ctx, reader, state.Point.GetRules())
			}
			if r.check(err) != nil && !wake.Sleep(ctx, repairRetry) {
				return
			}
		}
	}
}

func (r *Representative) pullChanges(ctx context.Context, reader *suite.Reader, point *record.Point, since uint64) error {
	for from := record.Low; from <= record.High; {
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
	return err
}

func (r *Representative) pullPayloads(ctx context.Context, reader *suite.Reader, rules *record.Rules) (result error) {
	for after := ""; ; {
		refs, err := r.store.Wanted(after, repairStepBytes)
		if err != nil || len(refs) == 0 {
			return errors.Join(err, result)
		}
		data := make([][]byte, len(refs))
		if !reader.Fetch(ctx, rules, refs, data) {
			result = errPayloadsMissing
		}
		for i, ref := range refs {
			if data[i] != nil {
				err = errors.Join(err, r.store.Supply(ref, data[i]))
			}
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		after = refs[len(refs)-1].Id
	}
}
