// A session follows only a coordinator whose history continues what the session and its node have seen, or that a
// recovery has begun. So a fork never shows one mount two histories.

package session

import (
	"context"
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/record"
)

const (
	retryDelay     = 25 * time.Millisecond
	maxSearchDelay = 250 * time.Millisecond
)

// finder looks for the coordinator. It has no state of its own that changes, and is used without the session's mutex.
type finder struct {
	node wire.LocalNode
	seen func() *record.Point // the latest commit point that the session knows
}

// search returns a node that coordinates in epoch or later, or "" if ctx ends first.
func (f finder) search(ctx context.Context, epoch uint64) (string, uint64) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	found := make(chan wire.Answer[*wire.ProbeReply], 1)
	for delay := retryDelay; ; delay = min(delay+delay/16, maxSearchDelay) {
		for _, node := range f.node.Peers() {
			go func() {
				if a := wire.Ask(ctx, f.node.Transport, node, wire.LeaseTime, &wire.Probe{}); a.Reply.GetCoordinatorEpoch() >= epoch && !f.foreign(a.Reply.Point) {
					select {
					case found <- a:
					default:
					}
				}
			}()
		}
		select {
		case a := <-found:
			return a.Node, a.Reply.CoordinatorEpoch
		case <-time.After(delay):
		case <-ctx.Done():
			return "", 0
		}
	}
}

// foreign reports whether point is on the other side of a fork from what this session, or its node,
// has seen. A recovery is a fork that sessions are to follow.
func (f finder) foreign(point *record.Point) bool {
	seen := []*record.Point{f.local(point)}
	if own := f.seen(); !point.Outruns(own) {
		seen = append(seen, own)
	}
	return slices.ContainsFunc(seen, func(own *record.Point) bool {
		return record.Forked(own, point) && point.GetRules().GetEra() <= own.GetRules().GetEra()
	})
}

// local returns the commit point of this node's store, to compare with point. It is nil if point has outrun a store
// that is no longer a member's, since epoch tables are kept only for members.
func (f finder) local(point *record.Point) *record.Point {
	own := f.node.Local()
	if point.Outruns(own) && point.GetRules().Member(f.node.Name) == nil {
		return nil
	}
	return own
}
