package boot_test

import (
	"testing"
	"time"

	"votefs/boot"
	"votefs/replica/quorum"
)

// copies makes the named nodes the voters of a container, and all others clients.
func (c *cluster) copies(names ...string) {
	c.with(func() {
		c.named = map[string]uint64{}
		for _, name := range names {
			c.named[name] = 1
		}
		for name, h := range c.hosts {
			h.needed = c.named[name] != 0
		}
	})
	c.run(15 * time.Second)
}

func TestAClientThatIsCutOffFencesNobody(t *testing.T) {
	simulate(t, 1, "xxx", fence, func(c *cluster) {
		c.copies("a", "b")
		c.isolate("c", true)
		c.throughout(5*time.Minute, "")
		c.wantFenced()
	})
}

func TestNobodyIsFencedWhomAnotherMemberReaches(t *testing.T) {
	simulate(t, 1, "xxx", fence, func(c *cluster) {
		c.copies("a", "b")
		c.cut("a", "b")
		c.cut("b", "a")
		c.throughout(5*time.Minute, "")
		c.wantFenced()
	})
}

func TestANeighbourFencesForANodeOfAnotherSegment(t *testing.T) {
	simulate(t, 1, "xxy", fence, func(c *cluster) {
		c.copies("a", "c")
		c.with(func() { c.wants = map[string][]string{} })
		c.isolate("a", true)
		c.throughout(10*time.Second, "")
		c.with(func() { c.wants = map[string][]string{"c": {"a"}} })
		c.within(3*time.Second, "a on b")
	})
}

func TestASlowFenceFiresOnOneSide(t *testing.T) {
	for _, test := range []struct{ segments, cutOff, fenced string }{
		{"xx", "a", "b"}, {"xx", "b", "b"}, {"xxx", "a", "a"}, {"xxx", "b", "b"},
	} {
		for _, gossipLag := range []time.Duration{0, 5 * time.Second} {
			simulate(t, 1, test.segments, fence, func(c *cluster) {
				c.copies("a", "b")
				c.with(func() { c.fenceDelay, c.gossipFrom = 25*time.Second, time.Now().Add(gossipLag) })
				c.isolate(test.cutOff, true)
				c.run(5 * time.Minute)
				c.wantFenced(test.fenced)
			})
		}
	}
}

func TestTheJuniorFencesInItsTurn(t *testing.T) {
	simulate(t, 1, "xxxxx", boot.Settings{Proof: quorum.ProofFence, FenceCommand: "off", FenceTimeout: 2 * time.Second}, func(c *cluster) {
		c.with(func() { c.wants = map[string][]string{"b": {"a"}} })
		c.kill("c", "d", "e")
		c.copies("a", "b")
		c.kill("a")
		c.throughout(6*time.Second, "")
		c.within(time.Second, "a on b")
	})
}

func TestCopiesOutliveTheirClients(t *testing.T) {
	for name, end := range map[string]func(*cluster){
		"stopped": func(c *cluster) { c.stop("c"); c.stop("d"); c.stop("e") },
		"killed":  func(c *cluster) { c.kill("c", "d", "e") },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 1, "xxxxx", boot.Settings{}, func(c *cluster) {
				c.copies("a", "b")
				end(c)
				c.run(5 * time.Second)
				incarnation := c.incarnation("a")
				c.kill("b")
				c.run(time.Minute)
				if c.wantIncarnation("a", incarnation); incarnation == 0 {
					t.Error("a may not vote")
				}
			})
		})
	}
}

func TestACopyKeepsItsIncarnationWhenNobodyCouldWakeTheNext(t *testing.T) {
	simulate(t, 1, "xxx", boot.Settings{}, func(c *cluster) {
		c.copies("a", "b")
		c.kill("b", "c")
		c.run(time.Minute)
		c.wantIncarnation("a", 0)
		c.start("c")
		c.within(4*time.Second, "b on a")
		c.wantIncarnation("a", 1)
	})
}

func TestAReplacedGrantorDoesNotReviveWhomItRefused(t *testing.T) {
	simulate(t, 1, "xxx", boot.Settings{}, func(c *cluster) {
		c.isolate("a", true)
		c.within(4*time.Second, "a on b")
		c.kill("b", "c")
		c.with(func() { c.hosts["c"].disk = nil })
		c.heal()
		c.start("c")
		for range 300 {
			if c.run(sampleEvery); c.incarnation("a") == 1 {
				t.Fatal("a lives again in the incarnation that was proven dead")
			}
		}
	})
}

// Asking the others about a silent node takes long enough for it to come back.
func TestANodeThatComesBackBeforeTheCommandIsNotFenced(t *testing.T) {
	for cut := 1200 * time.Millisecond; cut < 3*time.Second; cut += 100 * time.Millisecond {
		simulate(t, 1, "xxx", fence, func(c *cluster) {
			c.copies("a", "b")
			c.isolate("b", true)
			c.run(cut)
			c.heal()
			c.run(600 * time.Millisecond)
			fences := func() int { return len(c.fenced) }
			before := get(c, fences)
			c.run(10 * time.Second)
			if get(c, fences) != before {
				t.Errorf("after a cut of %v, b was fenced well after the heal", cut)
			}
		})
	}
}

func TestTheJuniorSideHasNobodyFencedInAnotherSegmentOutOfTurn(t *testing.T) {
	simulate(t, 1, "xxxyy", fence, func(c *cluster) {
		c.copies("a", "b", "c", "d")
		c.with(func() { c.fenceDelay, c.wants = 5*time.Second, map[string][]string{"a": {"b", "c", "d"}, "b": {"a"}} })
		for _, junior := range []string{"a", "e"} {
			for _, senior := range []string{"b", "c", "d"} {
				c.cut(junior, senior)
				c.cut(senior, junior)
			}
		}
		c.run(time.Minute)
		c.wantFenced("a")
	})
}
