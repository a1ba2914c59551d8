package sim

import (
	"testing"
	"time"
)

// TestAConnectedQuorumServes makes faults permanent, and demands service wherever there is a quorum.
func TestAConnectedQuorumServes(t *testing.T) {
	runSeeds(t, 20, map[string]uint64{
		"served amid random faults": 100, "served after a lasting fault": 20, "served through a relayed route": 100,
		"served after a fence": 200, "served by the last copy": 200,
	}, simulateLiveness)
}

func simulateLiveness(t *testing.T, seed uint64, m *marks) {
	d := newDice(seed, 3)
	c := randomSite(t, seed, pick(d, 2, 2, 2, 3, 3, 3, 4, 5), pick(d, 0, 0, 1, 1, 2, 3), m)
	defer c.shutDown()
	c.site.fenceFaults = pick(d, 0, 0, 0, 0, 1.0)
	layout := c.siteLayout()
	if layout != nil {
		layout.UpgradeAfterNs = 0 // the forecast knows of no witness that stands in for a copy
	}
	w := newWatch(c, layout)

	if d.chance(0.4) {
		w.reset(false)
		for range 2 + d.below(8) {
			c.strike(false, false)
		}
		w.freezeFaults()
		c.restore()
		c.await("the cluster to recover", c.healthy)
	}
	w.rest()
	fault := pick(d, lastingFaults...)
	for range 3 {
		if d.chance(0.5) {
			fault = pick(d, lastingFaults...)
		}
		s := w.inflict(func() { fault(w, c.named(pick(d, w.serving...))) })
		if m.note("served after a lasting fault", s != nil); len(s) < 2 {
			break
		}
	}
	w.judge(time.Time{})
	c.restore()
	c.checkSafety()
}

// freezeFaults makes the present cuts and deaths permanent, and demands service.
func (w *watch) freezeFaults() {
	w.calm()
	for _, n := range w.nodes {
		time.Sleep(time.Duration(n.frozenUntil.Load()) - time.Since(w.story.began))
	}
	// A fence that was begun for good reason may yet change who is there.
	for time.Sleep(w.net.relayTime); w.site.fencing.Load() > 0; {
		time.Sleep(100 * time.Millisecond)
	}
	w.history.marks.note("served amid random faults", w.demandService(time.Now()) != nil)
}

// lastingFaults strike the side that serves, at or around one of its nodes.
var lastingFaults = []func(w *watch, n *node){
	func(w *watch, n *node) { w.crash(n) },
	func(w *watch, n *node) { w.powerOff(n) },
	func(w *watch, n *node) { w.stopCleanly(n) },
	func(w *watch, n *node) { w.split(n) },
	func(w *watch, n *node) { w.split(n, w.named(pick(w.dice, w.serving...))) },
	(*watch).killAndDeclare,
	(*watch).cutLinks,
	(*watch).cutLinks,
	func(w *watch, _ *node) { w.eachClient(w.stopCleanly) },
	func(w *watch, _ *node) { w.eachClient(pick(w.dice, w.powerOff, func(n *node) { w.split(n) })) },
	func(w *watch, _ *node) { w.stopCleanly(w.named(pick(w.dice, w.block...).Node)) },
}

func (w *watch) stopCleanly(n *node) {
	if n.container != nil && w.serving.has(n.name) {
		w.stop(n)
		w.leave(n.name)
	}
}

func (w *watch) killAndDeclare(n *node) {
	w.crash(n)
	if rest := where(w.sideOf(n), func(name string) bool { return name != n.name }); len(rest) > 0 {
		w.dead[n.name] = w.site.declareDownOn(w.named(pick(w.dice, rest...)), n)
	}
}

// sideOf returns the nodes that a node would reach if it ran.
func (w *watch) sideOf(n *node) side {
	return where(w.serving, func(name string) bool { return w.net.apartSince(n.name, name).IsZero() })
}

// cutLinks cuts some of a node's links, one way or both.
func (w *watch) cutLinks(n *node) {
	if w.site.trusts() {
		w.split(n)
		return
	}
	way := w.dice.below(4)
	w.cut(n, way != 0, way != 1, 0.5)
}

func (w *watch) eachClient(do func(*node)) {
	for _, name := range w.serving {
		if w.rules.Member(name) == nil {
			do(w.named(name))
		}
	}
}
