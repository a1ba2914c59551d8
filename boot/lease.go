// The incarnation lease is the dead node's half of every proof. Voting with Ghosts, section 2, assumes that a node with a
// ghost is down; here the node keeps itself from voting whenever it might have one.
//
// Invariant: current returns an incarnation only while nobody could prove it dead by any method that it has declared
// and not been released from. Once an incarnation has ended, current never returns it again.

package boot

import (
	"slices"
	"sync/atomic"
	"time"

	"votefs/replica/quorum"
)

const (
	// declareGrace is how long a new incarnation keeps from voting while it has yet to declare a proof method, so that
	// it is not counted on before its death could be proven. After that it votes without one, which is safe,
	// and lets the last copy to die resume with no grantor left.
	declareGrace = time.Second
	// neededLinger keeps a node's method declared while its containers are being opened or closed.
	neededLinger = 5 * time.Second
	// releaseTimeout is how long a lapsed node waits to be released from a method that no longer applies.
	releaseTimeout = 10 * time.Second
)

// incarnationLease says whether this node may vote, and in which incarnation. It writes this node's own record.
// Service.mu guards it, except in current.
type incarnationLease struct {
	env
	cluster *clusterState
	table   *recordTable
	anchors anchorSet

	published   atomic.Pointer[validity] // so that current waits for no lock and no disk
	graceUntil  time.Duration
	ended       uint64 // every incarnation up to this has
	endedWhy    string
	former      []formerMethod // which still bind
	neededUntil time.Duration
	lapsed      bool
}

type validity struct {
	incarnation uint64
	until       time.Duration
}

// formerMethod is one that this incarnation has replaced. It obeys it until those who could prove it
// dead by it have the replacement on disk.
type formerMethod struct {
	proofMethod
	replaced uint64 // the table's stamp
}

// current returns this node's incarnation, or 0 while it may not vote.
func (l *incarnationLease) current() uint64 {
	if v := l.published.Load(); l.now() < v.until {
		return v.incarnation
	}
	return 0
}

// publish brings current up to date.
func (l *incarnationLease) publish() {
	own, until := l.table.own(), l.boundUntil()
	if l.cluster.stopped || l.over() || own.Version == 1 && l.now() < l.graceUntil {
		until = 0
	}
	l.published.Store(&validity{own.Incarnation, until})
}

// over reports whether this incarnation has ended, and the next has not begun.
func (l *incarnationLease) over() bool { return l.table.own().Incarnation <= l.ended }

// needed reports whether some container that this node represents uses proofs, or lately did.
func (l *incarnationLease) needed() bool { return l.now() < l.neededUntil }

func (l *incarnationLease) noteNeeded(needed bool) {
	if needed {
		l.neededUntil = l.now() + neededLinger
	}
}

// idle reports whether there is no method to obey or to declare.
func (l *incarnationLease) idle() bool {
	own := l.table.own()
	return !l.needed() && !own.Needed && own.Method.Proof == "" && len(l.former) == 0 && !l.over()
}

// desired returns the method that this node should declare. Grantors are chosen among the running nodes, so that
// one which has stopped costs nothing.
func (l *incarnationLease) desired() proofMethod {
	if !l.needed() {
		return proofMethod{}
	}
	c, own := l.cluster, l.table.own().Method
	stranded := own.Proof == quorum.ProofMajority && (l.lapsed || !most(own.Grantors, c.available))
	if stranded && c.settings.method(c.neighbours()).Proof == quorum.ProofMajority && !c.votersUp() {
		return own // to leave its grantors would cost this incarnation, and nobody could wake the next
	}
	m := c.settings.method(only(c.neighbours(), c.available))
	for i, name := range m.Grantors {
		m.Tables = append(m.Tables, 0)
		if p := c.peers[name]; p != nil {
			m.Tables[i] = p.tableID
		}
	}
	return m
}

// binding returns all the methods by which this incarnation might be proven dead.
func (l *incarnationLease) binding() []proofMethod {
	all := []proofMethod{l.table.own().Method}
	for _, m := range l.former {
		all = append(all, m.proofMethod)
	}
	return all
}

// inUse returns the methods whose grantors and anchors this node must keep in touch with.
func (l *incarnationLease) inUse() []proofMethod { return append(l.binding(), l.desired()) }

// renewsWith reports whether this node wants a grant from a peer.
func (l *incarnationLease) renewsWith(name string) bool {
	return !l.cluster.stopped && slices.ContainsFunc(l.inUse(), func(m proofMethod) bool { return slices.Contains(m.Grantors, name) })
}

// obeyedUntil returns the time up to which nobody can prove this node dead by m.
func (l *incarnationLease) obeyedUntil(m proofMethod) time.Duration {
	switch m.Proof {
	case quorum.ProofMajority:
		return l.grantedUntil(m)
	case quorum.ProofTrusted:
		return l.anchors.until(m.Anchor)
	}
	return forever
}

// grantedUntil returns the time up to which most of the grantors' grants last. A node that is among its
// own grantors never refuses itself.
func (l *incarnationLease) grantedUntil(m proofMethod) time.Duration {
	ends := make([]time.Duration, len(m.Grantors))
	for i, name := range m.Grantors {
		if p := l.cluster.peers[name]; p != nil && m.accepts(name, p.tableID) {
			ends[i] = p.leasedUntil
		} else if name == l.self {
			ends[i] = forever
		}
	}
	slices.Sort(ends)
	return ends[(len(ends)-1)/2]
}

func (l *incarnationLease) boundUntil() time.Duration {
	until := forever
	for _, m := range l.binding() {
		until = min(until, l.obeyedUntil(m))
	}
	return until
}

// end ends incarnations up to the given one, at once: the disk may be slow to begin the next.
func (l *incarnationLease) end(incarnation uint64, why string) {
	if incarnation >= l.table.own().Incarnation && incarnation > l.ended {
		l.ended, l.endedWhy = incarnation, why
		l.publish()
	}
}

// hear takes a peer's record of this node.
func (l *incarnationLease) hear(r record) {
	if own := l.table.own(); r.newer(own) || !own.newer(r) && !r.Method.equal(own.Method) {
		l.end(r.Incarnation, "peers know of a run that this data directory does not")
	}
	l.end(r.Dead, "it was taken for dead ("+string(r.By)+")")
	l.end(r.Refused, "a grantor refused its incarnation lease")
}

func (l *incarnationLease) begin(incarnation uint64) error {
	if err := l.table.put(records{l.self: {Incarnation: incarnation, Version: 1, Needed: l.needed()}}); err != nil {
		return err
	}
	l.former, l.graceUntil, l.lapsed = nil, 0, false
	if l.desired().Proof != "" {
		l.graceUntil = l.now() + declareGrace
	}
	return nil
}

// reconcile ends an incarnation that cannot go on, begins the next, and declares the desired method.
func (l *incarnationLease) reconcile() {
	if l.cluster.stopped {
		return
	}
	l.checkAnchored()
	l.former = slices.DeleteFunc(l.former, l.released)
	if !l.over() {
		l.checkLapse()
	}
	if l.over() {
		if err := l.begin(l.ended + 1); err != nil {
			return
		}
		l.log.Warn("this node begins a new incarnation", "incarnation", l.table.own().Incarnation, "because", l.endedWhy)
	}
	l.declare()
}

// checkAnchored ends the incarnation at any lapse. An anchor, unlike a grantor, cannot say afterwards
// whether the node was taken for dead meanwhile.
func (l *incarnationLease) checkAnchored() {
	for _, m := range l.binding() {
		if m.Proof == quorum.ProofTrusted && l.now() >= l.anchors.until(m.Anchor) {
			l.end(l.table.own().Incarnation, "it lost touch with the anchor")
		}
	}
}

func (l *incarnationLease) checkLapse() {
	now, until := l.now(), l.boundUntil()
	lapsed := now >= until
	switch {
	case lapsed && !l.lapsed:
		l.log.Warn("the incarnation lease has lapsed: under ghost and topological protocols this node votes only with all other voters present, until most of its grantors answer")
	case !lapsed && l.lapsed:
		l.log.Info("the incarnation lease is renewed")
	}
	l.lapsed = lapsed
	// Grantors that are gone for good can release nobody, but their method binds only this incarnation.
	if lapsed && (now-until > l.lapseTimeout() || !l.needed()) && l.obeyedUntil(l.desired()) > now {
		l.end(l.table.own().Incarnation, "its former grantors do not answer")
	}
}

// lapseTimeout returns how long a lapsed node waits for its grantors. Gossip, which is all that it has on other
// segments, is slow to notice a death.
func (l *incarnationLease) lapseTimeout() time.Duration {
	for name := range l.cluster.named {
		if l.cluster.node(name).Segment != l.cluster.segment {
			return releaseTimeout
		}
	}
	if l.cluster.votersUp() {
		return leaseTime
	}
	return releaseTimeout
}

// declare adopts the desired method as soon as this node obeys it, so that a change causes no lapse.
func (l *incarnationLease) declare() {
	old := l.table.own()
	next := old
	next.Needed = l.needed()
	if desired := l.desired(); l.obeyedUntil(desired) > l.now() {
		next.Method = desired
	}
	if next.Needed == old.Needed && next.Method.equal(old.Method) {
		return
	}
	next.Version++
	if err := l.table.put(records{l.self: next}); err != nil || next.Method.equal(old.Method) {
		return
	}
	l.former = slices.DeleteFunc(l.former, func(m formerMethod) bool { return m.equal(next.Method) })
	l.former = append(l.former, formerMethod{old.Method, l.table.stamp})
}

// released reports whether nobody can prove this node dead by a former method any more.
func (l *incarnationLease) released(m formerMethod) bool {
	knows := func(name string) bool {
		p := l.cluster.peers[name]
		return name == l.self || p != nil && p.acked >= m.replaced && (m.Proof != quorum.ProofMajority || m.accepts(name, p.tableID))
	}
	switch m.Proof {
	case quorum.ProofMajority:
		return most(m.Grantors, knows)
	case quorum.ProofTrusted:
		return count(l.cluster.neighbours(), knows) == len(l.cluster.neighbours())
	}
	return true
}
