// The proof by a majority of grantors, which stands in for the assumption of Voting with Ghosts, section 2, that a
// silent node is down.
//
// Invariant: a grantor refuses an incarnation only after its last grant has run out, and grants it nothing afterwards.
// A node votes only while most of its grantors' grants last, so once most have refused, it never votes again.

package boot

import (
	"context"
	"time"
)

// grantor grants and refuses the incarnation leases of other nodes. Service.mu guards it.
type grantor struct {
	env
	table        *recordTable
	grantedUntil map[string]time.Duration // has every peer
}

// add takes on a new peer. Grants are not saved, so one may have been made just now.
func (g *grantor) add(name string) { g.grantedUntil[name] = g.now() + leaseTime }

func (g *grantor) grant(name string, incarnation uint64) bool {
	if r := g.table.records[name]; incarnation <= max(r.Refused, r.Dead) {
		return false
	}
	g.grantedUntil[name] = g.now() + leaseTime
	return true
}

// refuse promises, durably, that a node's last grant from here has run out and that the incarnation
// will get no other. It will not if it knows a later declaration than the asker's, since by acknowledging
// that one it may have released the node from this. With poll, it only says whether it would.
func (g *grantor) refuse(name string, asked record, poll bool) bool {
	until, known := g.grantedUntil[name]
	if !known || g.now() < until || g.table.records[name].newer(asked) || !asked.Method.accepts(g.self, g.table.id) {
		return false
	}
	if poll {
		return true
	}
	return g.table.merge(records{name: {Refused: asked.Incarnation}}) == nil
}

// refusedByMost asks a node's grantors to refuse it. It polls them first: any refusal costs the node
// its incarnation, so a minority that is merely cut off from it should make none.
func refusedByMost(ctx context.Context, c *rpcClient, name string, r record) bool {
	mostAgree := func(poll bool) bool {
		req, agreed := refusalRequest{exchangeRequest{Records: records{name: r}}, name, poll}, 0
		for _, reply := range ask(ctx, c, without(r.Method.Grantors, name), probeTimeout, req) {
			if reply.Refused {
				agreed++
			}
			if 2*agreed > len(r.Method.Grantors) {
				return true
			}
		}
		return false
	}
	return mostAgree(true) && mostAgree(false)
}
