// Voting with Ghosts, section 2: the boot service starts a ghost, in the same segment, for a node that has failed.
//
// Invariant: a ghost stands only for incarnations that can never vote again. It stores nothing, so it does no harm if
// two nodes host it for a while.

package boot

import (
	"maps"
	"slices"
	"sync/atomic"
)

// ghostHost runs the segment's ghosts while no node that ranks before this one is running. Service.mu guards it, except
// in hosted.
type ghostHost struct {
	env
	cluster   *clusterState
	published atomic.Value      // a map for hosted, never changed in place
	logged    map[string]uint64 // for each peer, the last incarnation whose ghost was logged
}

// hosted returns the ghosts that run here, each with the incarnation up to which its node is dead.
func (h *ghostHost) hosted() map[string]uint64 {
	ghosts, _ := h.published.Load().(map[string]uint64)
	return ghosts
}

// desired returns the ghosts that should run somewhere in this segment.
func (h *ghostHost) desired() map[string]uint64 {
	c, ghosts := h.cluster, map[string]uint64{}
	for name, p := range c.peers {
		if p.Segment != c.segment || !c.ghostUseful(name) {
			continue
		}
		r, named := c.record(name), c.named[name]
		if r.dead() {
			ghosts[name] = r.Dead
		} else if 0 < named && named < r.Incarnation && !c.up[name] {
			// It came back, which ended the incarnation that the rules name, and went before it woke.
			ghosts[name] = r.Incarnation - 1
		}
	}
	return ghosts
}

// seniors lists the nodes that would host the ghosts before this one does. Representatives come first,
// since one of them is likely to be the coordinator.
func (h *ghostHost) seniors() []string {
	all := h.cluster.neighbours()
	first := only(all, func(name string) bool { return h.cluster.record(name).Needed })
	return before(slices.Concat(first, without(all, first...)), h.self)
}

// mayHost reports whether ghosts run on a peer, or would if it came back.
func (h *ghostHost) mayHost(name string) bool {
	if len(h.desired()) == 0 {
		return false
	}
	seniors := h.seniors()
	return slices.Contains(seniors, name) && !slices.ContainsFunc(before(seniors, name), h.cluster.running)
}

func (h *ghostHost) reconcile() {
	desired := h.desired()
	ghosts := desired
	if len(ghosts) > 0 && (h.cluster.stopped || slices.ContainsFunc(h.seniors(), h.cluster.running)) {
		ghosts = nil
	}
	if maps.Equal(ghosts, h.hosted()) {
		return
	}
	for name, incarnation := range ghosts {
		if h.logged[name] != incarnation {
			h.logged[name] = incarnation
			h.log.Info("ghost raised", "for", name)
		}
	}
	for name := range h.hosted() {
		if desired[name] == 0 {
			h.log.Info("ghost retired", "for", name)
		} else if ghosts[name] == 0 {
			h.log.Debug("ghost left to another node", "for", name)
		}
	}
	h.published.Store(ghosts)
}
