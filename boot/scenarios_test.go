package boot_test

import (
	"context"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"votefs/boot"
	"votefs/replica/quorum"
)

var (
	fence   = boot.Settings{Proof: quorum.ProofFence, FenceCommand: "off"}
	trusted = boot.Settings{Proof: quorum.ProofTrusted, Anchor: "router"}
)

func (c *cluster) set(settings boot.Settings, on ...string) {
	c.with(func() { c.catalog.settings = settings })
	c.publish(on...)
}

func (c *cluster) wantFenced(want ...string) {
	c.t.Helper()
	if got := get(c, func() []string { return c.fenced }); !slices.Equal(got, want) {
		c.t.Fatalf("fenced %v, want %v", got, want)
	}
}

func TestAGhostRisesSoonAndRetires(t *testing.T) {
	faults := map[string]func(*cluster){
		"kill":  func(c *cluster) { c.kill("b") },
		"cut":   func(c *cluster) { c.isolate("b", true) },
		"pause": func(c *cluster) { c.pause("b") },
	}
	for proof, settings := range map[string]boot.Settings{"majority": {}, "fence": fence, "trusted": trusted} {
		for name, fault := range faults {
			t.Run(proof+"/"+name, func(t *testing.T) {
				simulate(t, 1, "xxx", settings, func(c *cluster) {
					fault(c)
					c.within(3500*time.Millisecond, "b on a")
					c.throughout(3*time.Second, "b on a")
					c.heal()
					c.start("b")
					c.within(time.Second, "")
					c.throughout(20*time.Second, "")
					c.wantIncarnation("a", 1)
					c.wantIncarnation("b", 2)
				})
			})
		}
	}
}

func TestAGhostMovesAndOutlivesRestarts(t *testing.T) {
	simulate(t, 1, "xxxy", boot.Settings{Proof: quorum.ProofNone}, func(c *cluster) {
		c.stop("b")
		c.within(0, "b on a")
		c.kill("a")
		c.within(2*time.Second, "b on c")
		c.kill("c")
		c.throughout(5*time.Second, "") // d is in another segment
		c.start("c")
		c.within(2*time.Second, "b on c")
		c.start("a")
		c.within(time.Second, "b on a")
	})
}

func TestALapseWithNoRefusalEndsOnRenewal(t *testing.T) {
	simulate(t, 1, "xxx", boot.Settings{}, func(c *cluster) {
		c.isolate("a", true)
		c.isolate("b", true)
		c.throughout(5*time.Second, "")
		c.wantIncarnation("c", 0)
		c.heal()
		c.run(time.Second)
		for _, name := range c.names() {
			c.wantIncarnation(name, 1)
		}
	})
}

func TestOneCutLinkCostsNobodyItsIncarnation(t *testing.T) {
	simulate(t, 1, "xxx", boot.Settings{}, func(c *cluster) {
		c.cut("a", "b")
		c.cut("b", "a")
		c.throughout(10*time.Second, "")
		c.heal()
		c.run(time.Second)
		c.wantIncarnation("a", 1)
		c.wantIncarnation("b", 1)
	})
}

func TestARestartedGrantorWaitsOutItsGrant(t *testing.T) {
	simulate(t, 1, "xxx", boot.Settings{}, func(c *cluster) {
		c.cut("b", "a")
		c.cut("a", "b")
		c.run(3 * time.Second) // b lives by c's grants alone
		c.isolate("b", true)
		c.kill("c")
		c.start("c")
		c.throughout(time.Second, "")
		c.within(2*time.Second, "b on a")
	})
}

func TestNobodyIsProvenDeadBySettingsThatItHasNotHeard(t *testing.T) {
	for _, settings := range []boot.Settings{{}, trusted} {
		simulate(t, 1, "xxx", boot.Settings{Proof: quorum.ProofNone}, func(c *cluster) {
			c.set(settings, "a", "c")
			c.run(2 * time.Second)
			ctx, cancel := context.WithTimeout(c.t.Context(), time.Second)
			defer cancel()
			if err := c.service("a").Settle(ctx); err == nil || !strings.Contains(err.Error(), "[b]") {
				c.t.Fatalf("Settle does not name b: %v", err)
			}
			c.isolate("b", true)
			c.throughout(10*time.Second, "")
			c.wantIncarnation("b", 1)
		})
	}
}

func TestADeclaredMethodBindsUntilPeersKnowThatItHasEnded(t *testing.T) {
	for _, settings := range []boot.Settings{{}, trusted} {
		simulate(t, 1, "xxx", settings, func(c *cluster) {
			c.isolate("b", true)
			c.set(boot.Settings{Proof: quorum.ProofNone}, "b")
			c.within(4*time.Second, "b on a")
			c.run(15 * time.Second)
			c.wantIncarnation("b", 2) // which the old method does not bind
		})
	}
}

func TestADeathRightAfterSettleGetsItsGhost(t *testing.T) {
	simulate(t, 1, "xxx", boot.Settings{Proof: quorum.ProofNone}, func(c *cluster) {
		c.set(boot.Settings{}, c.names()...)
		if err := c.service("a").Settle(c.t.Context()); err != nil {
			c.t.Fatal(err)
		}
		c.kill("b")
		c.within(3*time.Second, "b on a")
		want := []boot.SegmentStatus{{
			Name: "x", Proof: quorum.ProofMajority, Nodes: c.names(), Grantors: c.names(), Ghosts: []boot.GhostStatus{{For: "b", On: "a"}},
		}}
		if got := c.service("c").Segments(c.t.Context()); !reflect.DeepEqual(got, want) {
			c.t.Fatalf("the segments are %+v, want %+v", got, want)
		}
	})
}

func TestGrantorsChangeWithoutALapse(t *testing.T) {
	simulate(t, 1, "xxx", boot.Settings{}, func(c *cluster) {
		stays := func() {
			c.publish(c.names()...)
			for range 100 {
				c.run(20 * time.Millisecond)
				c.wantIncarnation("c", 1)
			}
		}
		c.start(c.join("x"), c.join("x"))
		stays()
		c.stop("a")
		c.with(func() { c.catalog.nodes = c.catalog.nodes[1:] })
		stays()
		c.kill("b")
		c.within(3*time.Second, "b on c")
	})
}

func TestAClusterWithoutProofsIsQuiet(t *testing.T) {
	for _, settings := range []boot.Settings{{}, fence, trusted} {
		simulate(t, 1, "xxx", settings, func(c *cluster) {
			c.with(func() {
				for _, h := range c.hosts {
					h.needed = false
				}
			})
			c.run(10 * time.Second)
			c.with(func() { c.calls, c.surveys = 0, 0 })
			c.isolate("b", true)
			c.throughout(time.Minute, "")
			c.wantFenced()
			c.wantIncarnation("b", 1)
			if calls := get(c, func() int { return c.calls }); calls != 0 {
				c.t.Errorf("%d calls", calls)
			}
			if surveys := get(c, func() int { return c.surveys }); surveys > 100 {
				c.t.Errorf("three nodes woke %d times in a minute", surveys)
			}
		})
	}
}

func TestOnlyOneSideOfACutFences(t *testing.T) {
	simulate(t, 1, "xx", fence, func(c *cluster) {
		c.isolate("a", true)
		c.within(3*time.Second, "b on a")
		c.start("b") // the fence was a reboot
		c.run(time.Minute)
		c.wantFenced("b")
	})
	simulate(t, 1, "xxx", fence, func(c *cluster) {
		c.isolate("a", true)
		c.run(time.Minute)
		c.wantFenced("a")
		c.within(0, "a on b")
	})
}

func TestAPauseIsNotTakenForThePeersSilence(t *testing.T) {
	simulate(t, 1, "xx", fence, func(c *cluster) {
		c.set(boot.Settings{Proof: quorum.ProofFence, FenceCommand: "fails"}, "b")
		c.pause("a")
		c.throughout(time.Minute, "")
		c.cut("b", "a") // for as long as it takes to reconnect
		c.resume("a")
		c.run(600 * time.Millisecond)
		c.heal()
		c.throughout(5*time.Second, "")
		c.wantFenced()
	})
}

func TestATrustedNodeWithoutTheAnchorTakesOverFromNobody(t *testing.T) {
	simulate(t, 1, "xx", trusted, func(c *cluster) {
		c.isolate("a", true)
		c.isolate("b", true)
		c.throughout(20*time.Second, "")
		c.heal()
		c.throughout(20*time.Second, "")
		c.wantIncarnation("a", 2)
	})
}

func TestTheOperatorsWord(t *testing.T) {
	simulate(t, 1, "xxy", boot.Settings{}, func(c *cluster) {
		down := func(on, name, want string) {
			c.t.Helper()
			if err := c.service(on).Down(c.t.Context(), name); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
				c.t.Fatalf("node down %s on %s: %v, want %q", name, on, err, want)
			}
		}
		down("a", "z", "no node called")
		down("a", "a", "this very node")
		c.cut("a", "b")
		down("a", "b", "still answers c")
		c.heal()
		c.kill("b")
		c.throughout(10*time.Second, "")
		down("c", "b", "")
		c.within(0, "b on a")
		c.kill("c")
		down("a", "c", "only in segment y")
	})
}

// b restarts while nobody hears, and a later learns from a container's rules that it did.
func TestAnIncarnationThatNobodyMet(t *testing.T) {
	for _, settings := range []boot.Settings{{}, fence} {
		simulate(t, 1, "xxy", settings, func(c *cluster) {
			c.kill("a", "b", "c")
			c.start("b")
			c.run(2 * time.Second)
			c.kill("b")
			c.with(func() { c.named = map[string]uint64{"b": 2} })
			c.start("a", "c")
			if settings != fence {
				if err := c.service("a").Down(c.t.Context(), "b"); err != nil {
					c.t.Fatal(err)
				}
			}
			c.within(15*time.Second, "b on a")
			if got := c.service("a").Ghosts()["b"]; got != 2 {
				c.t.Fatalf("the ghost covers incarnation %d, want 2", got)
			}
		})
	}
}

func TestAnOldCopyOfTheDiskReusesNoIncarnation(t *testing.T) {
	simulate(t, 1, "xx", boot.Settings{}, func(c *cluster) {
		old := get(c, func() []byte { return c.hosts["b"].disk })
		for range 3 {
			c.kill("b")
			c.start("b")
			c.run(time.Second)
		}
		c.kill("b")
		c.with(func() { c.hosts["b"].disk = old })
		c.start("b")
		c.run(time.Second)
		c.wantIncarnation("b", 5)
	})
}

func TestAReplacedNodeLearnsTheProofs(t *testing.T) {
	simulate(t, 1, "xxx", boot.Settings{Proof: quorum.ProofNone}, func(c *cluster) {
		c.stop("c")
		c.run(time.Second)
		c.kill("a")
		c.with(func() { c.hosts["a"].disk = nil })
		c.start("a")
		c.run(time.Second)
		c.within(0, "c on a")
	})
}
