package boot

import (
	"context"
	"time"

	"votefs/replica/quorum"
	"votefs/store/base/wake"
)

// suspectAfter is how long every call to a node must fail before it is suspected.
const suspectAfter = 1250 * time.Millisecond

// clusterState is what this node knows of the cluster, and its failure detector. What the methods only guess decides
// when a proof is sought and where a ghost runs, never whether a node is dead. Service.mu guards it.
type clusterState struct {
	env
	roster  // as of the last tick
	table   *recordTable
	peers   map[string]*peer
	stopped bool          // this node has handed over or closed
	ticked  time.Duration // when the roster was taken
	resumed time.Duration // silence before this may have been our own pause
}

// peer is what this process has seen of another node.
type peer struct {
	NodeInfo
	notifier wake.Notifier // of the goroutine that calls it
	stop     context.CancelFunc
	resting  bool // that has no call to make, and waits to be notified

	acked       uint64        // the peer has our table on disk up to this stamp
	leasedUntil time.Duration // its grant to us lasts until then
	met         bool          // it has spoken to this process
	tableID     uint64        // as last heard

	upSince, upAt time.Duration // when gossip last began to say that it is up, and last said so

	failing                   bool // every call from the first failure to the last failed, and it has not called us since
	firstFailure, lastFailure callTimes
}

type callTimes struct{ start, end time.Duration }

func (p *peer) noteCall(times callTimes, failed bool) {
	if failed {
		if !p.failing {
			p.firstFailure = times
		}
		p.lastFailure = times
	}
	p.failing = failed
}

// tick takes a new roster.
func (c *clusterState) tick(r roster) {
	now := c.now()
	if now-c.ticked > 5*tick {
		c.resumed = now
	}
	c.roster, c.ticked = r, now
	for name, p := range c.peers {
		if r.up[name] {
			p.upAt = now
		} else {
			p.upSince = now
		}
	}
}

func (c *clusterState) notifyPeers() {
	for _, p := range c.peers {
		p.notifier.Notify()
	}
}

func (c *clusterState) record(name string) record { return c.table.records[name] }

// learn merges the records of other nodes into the table.
func (c *clusterState) learn(heard records) error {
	for name, r := range heard {
		// News of a node is a sign of life, and silence from before it declared a method proves nothing by that method.
		if p := c.peers[name]; p != nil && r.newer(c.record(name)) {
			p.failing = false
		}
	}
	return c.table.merge(heard)
}

// prove records that another node is dead up to an incarnation that it is known to have begun.
func (c *clusterState) prove(name string, incarnation uint64, by quorum.ProofKind) error {
	return c.learn(records{name: {Incarnation: incarnation, Needed: c.record(name).Needed, Dead: incarnation, By: by}})
}

// begun returns the last incarnation that a node is known to have begun.
func (c *clusterState) begun(name string) uint64 {
	return max(c.record(name).Incarnation, c.named[name])
}

// ghostUseful reports whether some container could use a node's ghost.
func (c *clusterState) ghostUseful(name string) bool {
	_, named := c.named[name]
	return named || c.record(name).Needed
}

// votes guesses whether a node is a voter of some container that uses proofs.
func (c *clusterState) votes(name string) bool {
	_, named := c.named[name]
	return named || len(c.named) == 0 && c.record(name).Needed
}

// fences reports whether a peer is one to fence, if some node needs its ghost.
func (c *clusterState) fences(name string) bool {
	return c.settings.Proof == quorum.ProofFence && c.ghostUseful(name)
}

// watches reports whether this node would try to prove a peer dead, should it fall silent.
func (c *clusterState) watches(p *peer) bool {
	r := c.record(p.Name)
	if p.Segment != c.segment || r.Dead >= c.begun(p.Name) {
		return false
	}
	return c.fences(p.Name) || !r.dead() && (r.Method.Proof == quorum.ProofMajority || c.settings.trusts(r.Method))
}

// idle reports whether this node has nobody to watch or stand in for.
func (c *clusterState) idle() bool {
	for name, p := range c.peers {
		if p.Segment == c.segment && (c.ghostUseful(name) || c.watches(p)) {
			return false
		}
	}
	return true
}

// doubts reports whether the last call to a watched peer failed.
func (c *clusterState) doubts(name string) bool {
	p := c.peers[name]
	return p != nil && p.failing && c.watches(p)
}

// silence returns for how long calls to a peer have been failing while this process ran.
func (c *clusterState) silence(p *peer) time.Duration {
	if !p.failing {
		return 0
	}
	return p.lastFailure.end - max(p.firstFailure.start, c.resumed)
}

// running guesses whether a node of this segment is running.
func (c *clusterState) running(name string) bool {
	if p := c.peers[name]; p != nil {
		return !c.record(name).dead() && c.silence(p) < suspectAfter
	}
	return name == c.self && !c.stopped
}

// available guesses whether any node is running and within reach.
func (c *clusterState) available(name string) bool { return c.running(name) && c.seemsUp(name) }

// answers reports whether a neighbour's last call succeeded. One that was cut off with the node to be fenced is
// called later than it, so neither its silence nor gossip shows the cut in time.
func (c *clusterState) answers(name string) bool {
	p := c.peers[name]
	return c.running(name) && (p == nil || !p.failing)
}

// votersUp guesses whether every block that this node is in is present in full, and so could wake it.
func (c *clusterState) votersUp() bool {
	for name := range c.named {
		if !c.available(name) {
			return false
		}
	}
	return len(c.named) > 0
}
