package replica

import (
	"context"
	"slices"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/record"
	"votefs/store/span"
)

// statusTimeout is how long a representative has to answer before it is shown as down.
const statusTimeout = 500 * time.Millisecond

// Status is a container as one node sees it.
type Status struct {
	Protocol           string
	R, W               int
	Coordinator        string
	Readable, Writable bool
	Version            uint64 // the newest that any representative has
	Representatives    []Representative
}

// Representative is one row of a Status.
type Representative struct {
	Node, Kind string
	Votes      int
	Version    uint64
	State      string // current, obsolete or down
	Joining    bool   // it has a seat, and no votes until it is complete
}

// Healthy reports whether the container is writable, and every representative up, complete and seated.
func (s Status) Healthy() bool {
	return s.Writable && !slices.ContainsFunc(s.Representatives, func(r Representative) bool {
		return r.State != "current" || r.Joining
	})
}

// Status asks the representatives themselves, so it needs no coordinator. With a key, the versions
// and states are those of that key.
func (c *Container) Status(ctx context.Context, key string) Status {
	status := Status{Protocol: "weighted"}
	probes := c.askAll(ctx, c.node.Peers(), &wire.Request{Probe: &wire.Probe{}})
	var point *record.Point
	var epoch uint64
	var up []string
	for node, reply := range probes {
		if up = append(up, node); reply.Point.GetVersion() > point.GetVersion() {
			point = reply.Point
		}
		if reply.Leading > epoch {
			epoch, status.Coordinator = reply.Leading, node
		}
	}
	read := &wire.Read{Point: point}
	if key != "" {
		read.Scan = &wire.Scan{Keys: wire.NewRange(span.Key(key)), Limit: 1}
	}
	reads := c.askAll(ctx, up, &wire.Request{Read: read})

	rules, disks := point.GetRules(), map[string]uint64{}
	for node, reply := range reads {
		disks[node] = reply.Disk
		status.Version = max(status.Version, versionIn(reply, key))
	}
	status.R, status.W = int(rules.GetR()), int(rules.GetW())
	// Reads take locks, and those come from a coordinator.
	status.Writable = status.Coordinator != ""
	status.Readable = status.Writable
	row := func(node string, votes int, joining bool) {
		r := Representative{Node: node, Kind: "copy", Votes: votes, State: "down", Joining: joining}
		if votes == 0 {
			r.Kind = "weak"
		}
		if joining {
			r.Votes = 0
		}
		if reply := reads[node]; reply != nil {
			r.Version, r.State = versionIn(reply, key), "obsolete"
			if reply.Whole >= point.GetVersion() || key != "" && r.Version == status.Version {
				r.State = "current"
			}
		}
		status.Representatives = append(status.Representatives, r)
	}
	for _, m := range rules.GetMembers() {
		row(m.Node, int(m.Votes), reads[m.Node] != nil && !quorum.Disks(disks)(m))
	}
	if c.config.Seats != nil {
		for _, seat := range c.config.Seats() {
			if rules.Member(seat.Node) == nil {
				row(seat.Node, seat.Votes, true)
			}
		}
	}
	return status
}

// versionIn returns a representative's version of key, or with no key the version through which it
// has no hole.
func versionIn(read *wire.Reply, key string) uint64 {
	if key == "" {
		return read.Complete
	}
	entries := read.GetFacts().GetEntries()
	if len(entries) > 0 && entries[0].Key == key {
		return entries[0].Version
	}
	return 0
}

func (c *Container) askAll(ctx context.Context, nodes []string, req *wire.Request) map[string]*wire.Reply {
	replies := map[string]*wire.Reply{}
	answers := wire.AskAll(ctx, c.node.Transport, nodes, statusTimeout, req)
	for range nodes {
		if a := <-answers; a.Err == nil {
			replies[a.Node] = a.Reply
		}
	}
	return replies
}
