package sim

import (
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/boot"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// newSite returns a cluster of whole nodes in one segment, none of them started. Each has a boot
// service, and mounts the filesystem. The empty proof is the default.
func newSite(t *testing.T, seed uint64, copies, clients int, proof quorum.ProofKind, m *marks) *cluster {
	c := newCluster(t, seed, copies, clients, m)
	c.programs = func(*node) {}
	c.site = &site{c: c, settings: boot.Settings{Proof: proof}, onFence: func(_, _ string) {}}
	c.site.fenceTime = pick(c.dice, 100*time.Millisecond, time.Second, 4*time.Second, 12*time.Second)
	c.net.routes, c.net.relayTime = map[pair]*route{}, pick(c.dice, time.Second, 5*time.Second)
	switch proof {
	case quorum.ProofTrusted:
		c.site.settings.Anchor = anchor
	case quorum.ProofFence:
		// Fences count on a relayed route's being there before a neighbour is suspected. Nothing else may.
		c.site.settings.FenceCommand, c.net.relayTime = "off", time.Second
		c.site.settings.FenceTimeout = c.site.fenceTime + time.Second
	}
	c.story.tell("%d copies; %+v; a fence takes up to %v, and a relayed route %v", copies, c.site.settings, c.site.fenceTime, c.net.relayTime)
	c.divide(func() string { return "one" })
	return c
}

// randomSite is newSite with any proof, and sometimes two segments.
func randomSite(t *testing.T, seed uint64, copies, clients int, m *marks) *cluster {
	proof := pick(newDice(seed, 4), "", "", "", quorum.ProofFence, quorum.ProofFence, quorum.ProofFence, quorum.ProofTrusted, quorum.ProofNone)
	c := newSite(t, seed, copies, clients, proof, m)
	if c.dice.chance(0.25) {
		c.divide(func() string { return pick(c.dice, "one", "two") })
	}
	return c
}

// divide gives each node a segment.
func (c *cluster) divide(segment func() string) {
	var all []string
	for i, n := range c.nodes {
		n.segment = segment()
		if all = append(all, n.segment); i < len(c.members) {
			c.members[i].Segment = n.segment
		}
	}
	c.story.tell("the segments are %v", all)
}

// evenLayout gives each copy one vote. Under ghosts it reads one and writes all.
func (c *cluster) evenLayout(protocol record.Protocol) *record.Rules {
	rules, copies := &record.Rules{Protocol: protocol}, uint32(len(c.members))
	for _, member := range c.members {
		rules.Members = append(rules.Members, proto.CloneOf(member))
	}
	switch protocol {
	case record.Protocol_WEIGHTED:
		rules.R, rules.W = copies/2+1, copies/2+1
	case record.Protocol_GHOSTS:
		rules.R, rules.W = 1, copies
	default:
	}
	return rules
}

// siteLayout returns rules that leave the clients out, or nil for the default ones.
func (c *cluster) siteLayout() *record.Rules {
	switch roll := c.dice.below(10); {
	case roll < 2 && *protocol == "":
		return nil
	case roll < 7:
		return c.evenLayout(c.protocol())
	}
	return c.layoutAmong(c.nodes[:len(c.members)])
}

// establish starts every node, and waits until the container has a layout, or with nil its default one.
func (c *cluster) establish(layout *record.Rules) {
	c.heal(false)
	if layout == nil {
		c.await("the cluster to grow", func() bool { return len(c.newest().GetRules().GetMembers()) == len(c.members) })
	} else if err := c.setRules(c.nodes[0].container, layout, 30*time.Second); err != nil {
		c.t.Fatal(err)
	}
	c.await("the rules", c.healthy)
}

// restore heals everything, and starts again whichever nodes the fences that were under way switch off.
func (c *cluster) restore() {
	for quiet := time.Duration(0); quiet < time.Second; quiet += 250 * time.Millisecond {
		if c.reap(); quiet == 0 || len(c.running()) < len(c.nodes) {
			c.heal(false)
			quiet = 0
		}
		for time.Sleep(250 * time.Millisecond); c.site.fencing.Load() > 0; {
			time.Sleep(250 * time.Millisecond)
			quiet = 0
		}
	}
}
