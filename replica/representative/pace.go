package representative

import (
	"context"
	"time"

	"votefs/store/base/wake"
)

// maxRest bounds the rest after a step that was slow because it waited, and not because it worked.
const maxRest = 100 * time.Millisecond

// pace makes a long repair give way to writers, whose syncs would otherwise all queue behind its own.
type pace struct {
	started bool
	began   time.Duration
	version uint64
}

// rest returns how long to wait before the next step: half as long as the last took, if anything committed meanwhile.
func (p *pace) rest(now time.Duration, version uint64) (rest time.Duration) {
	if p.started && version != p.version {
		rest = min((now-p.began)/2, maxRest)
	}
	*p = pace{true, now + rest, version}
	return rest
}

// giveWay is called before each step of a repair.
func (r *Representative) giveWay(ctx context.Context, p *pace) {
	if rest := p.rest(r.node.Now(), r.store.State().Point.GetVersion()); rest > 0 {
		wake.Sleep(ctx, rest)
	}
}
