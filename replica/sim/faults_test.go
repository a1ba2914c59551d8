package sim

import (
	"context"
	"slices"
	"time"

	"votefs/replica"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// injectFaults disturbs the cluster for a while. In some runs repair is held back, so that soon no
// copy is complete.
func (c *cluster) injectFaults(length time.Duration, reweigh bool) {
	holdRepair := c.dice.chance(0.3)
	if holdRepair && c.dice.chance(0.5) {
		c.rotate()
	}
	for end := time.Now().Add(length); time.Now().Before(end); {
		c.strike(holdRepair, reweigh)
	}
}

// strike waits a little, and then causes or heals one fault.
func (c *cluster) strike(holdRepair, reweigh bool) {
	time.Sleep(c.dice.within(pick(c.dice, 30*time.Millisecond, time.Second, 4*time.Second)))
	if c.dice.chance(0.05) {
		c.lull(holdRepair)
	}
	c.reap()
	n := pick(c.dice, c.nodes...)
	if coord := c.coordinator(); coord != nil && c.dice.chance(0.3) {
		n = coord
	}
	switch roll := c.dice.below(100); {
	case roll < 35:
		c.heal(holdRepair)
	case roll < 40:
		c.prove(n)
	case roll < 60:
		c.takeDown(n, roll < 55, holdRepair)
	case roll < 62:
		for _, n := range c.running() {
			c.crash(n)
		}
	case roll < 66:
		c.freeze(n, c.dice.within(8*time.Second))
	case c.site.trusts(): // any other fault of the network would break the segment's assumption
		c.split(n)
	case roll < 85:
		if c.partition(n); c.dice.chance(0.5) {
			c.prove(n)
		}
	case roll < 90 || !reweigh:
		loss, delay := pick(c.dice, 0, 0.01, 0.1), pick(c.dice, 2*time.Millisecond, 20*time.Millisecond, 150*time.Millisecond)
		c.story.tell("lose %v of messages, delay up to %v", loss, delay)
		c.net.set(func() { c.net.loss, c.net.maxDelay = loss, delay })
	default:
		c.reweigh()
	}
}

// lull lets the container come to rest, so that the next fault strikes then, and work resumes soon after.
func (c *cluster) lull(holdRepair bool) {
	c.heal(holdRepair)
	c.story.tell("lull")
	quiet := 5*time.Second + c.dice.within(time.Second)
	c.lullUntil.Store(int64(time.Since(c.story.began) + quiet + c.dice.within(time.Second)))
	time.Sleep(quiet)
}

// rotate cuts off each node in turn for long enough to leave a hole, which is not repaired.
func (c *cluster) rotate() {
	for _, n := range c.nodes {
		c.stop(n)
		c.boot(n, true)
	}
	for range 2 {
		for _, n := range c.nodes {
			time.Sleep(time.Second)
			c.cut(n, true, true, 1)
			time.Sleep(3 * time.Second)
			c.heal(true)
		}
	}
}

func (c *cluster) takeDown(n *node, crash, holdRepair bool) {
	switch {
	case n.container == nil:
	case crash:
		if c.crash(n); c.dice.chance(0.7) {
			c.prove(n)
		}
	default:
		c.stop(n)
	}
	if c.dice.chance(0.3) {
		c.boot(n, holdRepair)
	}
}

// coordinator returns the node whose store suggests that it coordinates, or nil.
func (c *cluster) coordinator() *node {
	newest := c.newest()
	rank := int(^uint8(record.EpochAt(newest.GetEpochs(), newest.GetVersion())))
	for _, n := range c.running() {
		if members := newest.GetRules().GetMembers(); rank < len(members) && members[rank].Node == n.name {
			return n
		}
	}
	return nil
}

// partition cuts n off from all nodes or from some, in one direction or both.
func (c *cluster) partition(n *node) {
	way := c.dice.below(4)
	c.cut(n, way != 0, way != 1, pick(c.dice, 1, 1, 0.5))
}

func (c *cluster) cut(n *node, out, in bool, share float64) {
	for _, other := range c.nodes {
		if other != n && c.dice.chance(share) {
			c.story.tell("cut %s from %s: outward %v, inward %v", n.name, other.name, out, in)
			c.net.set(func() { c.net.cuts[[2]string{n.name, other.name}], c.net.cuts[[2]string{other.name, n.name}] = out, in })
		}
	}
}

// split cuts some nodes off from all the others, and from the anchor.
func (c *cluster) split(away ...*node) {
	c.net.set(func() {
		for _, n := range away {
			c.story.tell("split off %s", n.name)
			c.net.cuts[pair{n.name, anchor}] = true
			for _, other := range c.nodes {
				if !slices.Contains(away, other) {
					c.net.cuts[pair{n.name, other.name}], c.net.cuts[pair{other.name, n.name}] = true, true
				}
			}
		}
	})
}

// calm ends the loss and delay of messages, and leaves the cuts.
func (c *cluster) calm() {
	c.net.set(func() { c.net.loss, c.net.maxDelay = 0, 2*time.Millisecond })
}

func (c *cluster) heal(holdRepair bool) {
	c.story.tell("heal")
	c.net.set(func() { clear(c.net.cuts) })
	c.calm()
	c.reap()
	for _, n := range c.nodes {
		c.boot(n, holdRepair)
		c.reincarnate(n)
	}
}

// layout returns random safe rules on a random set of nodes.
func (c *cluster) layout() *record.Rules { return c.layoutAmong(c.nodes) }

func (c *cluster) layoutAmong(nodes []*node) *record.Rules {
	for {
		rules := &record.Rules{Protocol: c.protocol(), MinCopies: pick[uint32](c.dice, 1, 1, 1, 2)}
		if c.dice.chance(0.3) {
			rules.UpgradeAfterNs = int64(1500 * time.Millisecond)
		}
		for _, n := range nodes {
			if c.dice.chance(0.8) {
				m := &record.Member{Node: n.name, Segment: n.segment, Votes: pick[uint32](c.dice, 0, 1, 1, 1, 1, 2, 3), Witness: c.dice.chance(0.25)}
				rules.Members = slices.Insert(rules.Members, c.dice.below(len(rules.Members)+1), m)
			}
		}
		if total := int(quorum.Total(rules)); total > 0 && !quorum.HasBlock(rules) {
			w := total/2 + 1 + c.dice.below(total-total/2)/pick(c.dice, 1, 3)
			rules.W, rules.R = uint32(w), uint32(total-w+1+c.dice.below(w)/pick(c.dice, 1, 3))
		}
		if quorum.Check(rules) == nil {
			return rules
		}
	}
}

func (c *cluster) protocol() record.Protocol {
	if *protocol == "" {
		return pick(c.dice, quorum.Protocols()...)
	}
	p, err := quorum.ParseProtocol(*protocol)
	if err != nil {
		c.t.Fatal(err)
	}
	return p
}

// reweigh has some node ask for other rules, while the faults go on.
func (c *cluster) reweigh() {
	if running := c.running(); len(running) > 0 {
		container, layout := pick(c.dice, running...).container, c.layout()
		c.changes.Go(func() { _ = c.setRules(container, layout, 3*time.Second) }) // either rules will do
	}
}

func (c *cluster) setRules(container *replica.Container, layout *record.Rules, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	c.story.tell("ask for %v", layout)
	err := container.SetRules(ctx, layout)
	c.story.tell("asked: %v", err)
	return err
}

// wipe takes a node's disk away.
func (c *cluster) wipe(n *node) {
	c.crash(n)
	c.story.tell("wipe %s", n.name)
	c.oracle.Lock()
	n.disk = nil
	c.oracle.Unlock()
	c.history.marks.note("disk wiped", true)
}
