package replica

import (
	"context"
	"maps"
	"slices"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

// statusTimeout is how long a representative has to answer before it is shown as down.
const statusTimeout = 500 * time.Millisecond

// The states of a representative.
const (
	Current  = "current"
	Obsolete = "obsolete"
	Comatose = "comatose"
	Ghost    = "ghost"
	Down     = "down"
)

// Status is a container as one node sees it.
type Status struct {
	Rules              *record.Rules // the newest heard of, or nil if no representative answers
	Coordinator        string
	Readable, Writable bool
	Version            uint64 // the newest that any representative has
	Representatives    []MemberStatus
	Account            *wire.Account // nil without a quota or a coordinator
}

// MemberStatus is one row of a Status.
type MemberStatus struct {
	Node, Kind string // copy, witness or weak
	Votes      int
	Version    uint64
	State      string
	// Presence is what its vote would count as, for asking package quorum what can still be lost.
	Presence quorum.Presence
	Lapsed   bool   // it is comatose for want of an incarnation lease
	Joining  bool   // it is being filled, and is not in the rules or not with this disk
	Wanted   uint64 // how many payloads it has yet to fetch
	GhostOn  string // where its ghost runs
	Forked   bool   // it has met another history than its own, and keeps apart from it
	Trouble  string // what is wrong with its store, and what to do about it

	TotalBytes, FreeBytes uint64
	ChecksumErrors        uint64 // since its node started
}

// Healthy reports whether the container is writable, and every representative current and in its place.
func (s Status) Healthy() bool {
	return s.Writable && !slices.ContainsFunc(s.Representatives, func(r MemberStatus) bool {
		m := s.Rules.Member(r.Node)
		return r.State != Current || r.Trouble != "" || r.Joining || r.Forked || m.GetExcluded() || m.GetUpgraded()
	})
}

// statusPoll is what the nodes have answered.
type statusPoll struct {
	key       string
	point     *record.Point
	probes    map[string]*wire.ProbeReply
	reads     map[string]*wire.ReadReply
	voters    map[string]quorum.VoterID
	dead      quorum.Proofs
	hosts     map[string]string
	followers []string
}

// Status asks the representatives themselves, so it needs no coordinator. With a key, the versions
// and states are those of that key.
func (c *Container) Status(ctx context.Context, key string) (status Status) {
	n := statusPoll{key: key, point: c.node.Local(), voters: map[string]quorum.VoterID{}, dead: quorum.Proofs{}, hosts: map[string]string{}}
	n.probes = askAll(ctx, c.node.Transport, c.node.Peers(), &wire.Probe{})
	var epoch uint64
	for node, reply := range n.probes {
		for dead, incarnation := range wire.Proofs(node, reply.Incarnation, reply.Ghosts) {
			n.dead[dead] = max(n.dead[dead], incarnation)
		}
		for _, g := range reply.Ghosts {
			n.hosts[g.Node] = node
		}
		if record.Forked(n.point, reply.Point) {
			continue
		}
		if reply.Point.GetVersion() > n.point.GetVersion() {
			n.point = reply.Point
		}
		if reply.CoordinatorEpoch > epoch {
			epoch, status.Coordinator, status.Account, n.followers = reply.CoordinatorEpoch, node, reply.Account, reply.Followers
		}
	}
	read := &wire.Read{Point: n.point}
	if key != "" {
		read.Scan = &wire.Scan{Keys: wire.NewRange(span.Key(key)), Limit: 1}
	}
	n.reads = askAll(ctx, c.node.Transport, slices.Collect(maps.Keys(n.probes)), read)
	for node, reply := range n.reads {
		n.voters[node] = wire.VoterOf(reply)
		status.Version = max(status.Version, n.version(reply))
	}
	rules := n.point.GetRules()
	for node, reply := range n.probes {
		if rules == nil && reply.Trouble != "" { // its store may be where the rules are
			n.followers = append(n.followers, node)
		}
	}
	roll := quorum.Tally(rules, n.voters, n.dead)
	status.Rules, status.Writable = rules, status.Coordinator != "" && quorum.Writes(rules, roll)
	status.Readable = status.Writable || quorum.Reads(rules, roll)
	for _, m := range append(slices.Clip(rules.GetMembers()), c.newcomers(rules, n.followers)...) {
		status.Representatives = append(status.Representatives, n.row(m, roll, status.Version))
	}
	return status
}

// newcomers returns the nodes that are being filled or should be members, and are not in the rules yet.
func (c *Container) newcomers(rules *record.Rules, followers []string) (members []*record.Member) {
	if c.id == Root && !rules.GetPinned() && c.config.DesiredMembers != nil {
		members = slices.Clone(c.config.DesiredMembers())
	}
	for _, node := range slices.Sorted(slices.Values(followers)) {
		if (&record.Rules{Members: members}).Member(node) == nil {
			members = append(members, &record.Member{Node: node, Votes: 1})
		}
	}
	return slices.DeleteFunc(members, func(m *record.Member) bool { return rules.Member(m.Node) != nil })
}

func (n statusPoll) row(m *record.Member, roll quorum.Set, newest uint64) MemberStatus {
	rules, probe, read := n.point.GetRules(), n.probes[m.Node], n.reads[m.Node]
	r := MemberStatus{
		Node: m.Node, Kind: "copy", Votes: int(m.Votes), State: Down, Presence: roll(m), Trouble: probe.GetTrouble(),
		Joining: rules.Member(m.Node) == nil || read != nil && read.Disk != m.Disk,
		Forked:  probe.GetForked() || record.Forked(n.point, probe.GetPoint()),

		TotalBytes: probe.GetTotalBytes(), FreeBytes: probe.GetFreeBytes(), ChecksumErrors: probe.GetChecksumErrors(),
	}
	if m.Witness {
		r.Kind = "witness"
	} else if m.Votes == 0 {
		r.Kind = "weak"
	}
	if !m.Witness {
		r.Wanted = read.GetWanted()
	}
	if r.Joining {
		r.Votes, r.Presence = 0, quorum.Absent
	}
	r.Version, r.Lapsed = n.version(read), r.Presence == quorum.Comatose && read.GetIncarnation() == 0
	switch {
	case read == nil && r.Forked:
		r.State = Obsolete
	case read == nil:
		if r.Presence == quorum.Dead && quorum.HasGhosts(rules) && quorum.Votes(m) && n.hosts[m.Node] != "" {
			r.State, r.GhostOn = Ghost, n.hosts[m.Node]
		}
	case !r.Joining && m.Votes > 0 && r.Presence != quorum.Awake:
		r.State = Comatose
	case read.Complete && r.Wanted == 0 || n.key != "" && r.Version == newest && r.Wanted == 0:
		r.State = Current
	default:
		r.State = Obsolete
	}
	return r
}

// version returns a representative's version of the key, or with no key the version through which it
// has no hole.
func (n statusPoll) version(read *wire.ReadReply) uint64 {
	if n.key == "" {
		return read.GetCompleteThrough()
	}
	if entries := read.GetFacts().GetEntries(); len(entries) > 0 && entries[0].Key == n.key {
		return entries[0].Version
	}
	return 0
}

func askAll[R wire.Reply](ctx context.Context, t wire.Transport, nodes []string, call wire.Call[R]) map[string]R {
	replies := map[string]R{}
	answers := wire.AskAll(ctx, t, nodes, statusTimeout, call)
	for range nodes {
		if a := <-answers; a.Err == nil {
			replies[a.Node] = a.Reply
		}
	}
	return replies
}

func (c *Container) newestPoint(ctx context.Context) *record.Point {
	point := c.node.Local()
	for _, reply := range askAll(ctx, c.node.Transport, c.node.Peers(), &wire.Probe{}) {
		if reply.Point.GetVersion() > point.GetVersion() && !record.Forked(point, reply.Point) {
			point = reply.Point
		}
	}
	return point
}
