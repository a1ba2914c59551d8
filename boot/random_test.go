package boot_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"votefs/boot"
	"votefs/replica/quorum"
)

var seeds = flag.Uint64("seeds", 60, "how many random histories to run")

// fault does one thing at random. Where segments may be trusted, it keeps to their assumption: a node
// that loses its peers loses the anchor too.
func fault(c *cluster, rng *rand.Rand, trusting bool) {
	names := c.names()
	name, other := names[rng.IntN(len(names))], names[rng.IntN(len(names))]
	choices := []boot.Settings{{}, {}, {Proof: quorum.ProofNone}, fence, {Proof: quorum.ProofFence, FenceCommand: "fails"}}
	if trusting {
		choices = append(choices[1:], trusted, trusted, boot.Settings{Proof: quorum.ProofTrusted, Anchor: "other"})
	}
	switch rng.IntN(20) {
	case 0:
		c.kill(name)
	case 1:
		c.stop(name)
	case 2, 3, 4:
		c.start(name, other)
	case 5:
		c.pause(name)
	case 6, 7:
		c.isolate(name, true)
	case 8, 9:
		c.heal()
	case 10, 11:
		settings := choices[rng.IntN(len(choices))]
		c.note("%s hears of %v", name, settings)
		c.with(func() { c.catalog.settings = settings })
		c.publish(name)
	case 12:
		c.publish(name, other)
	case 13:
		c.publish(names...)
	case 14:
		c.note("%s changes its need", name)
		c.with(func() { c.hosts[name].needed = !c.hosts[name].needed })
	case 15:
		if len(names) < 6 {
			c.start(c.join("x"))
		}
	case 16:
		c.resume(other)
		if service := c.service(other); service != nil && c.service(name) == nil {
			c.note("node down %s on %s: %v", name, other, service.Down(c.t.Context(), name))
		}
	case 17:
		if !trusting {
			c.cut(name, other)
			c.cut(names[rng.IntN(len(names))], name)
		}
	case 18:
		c.note("the disk of %s fails", name)
		c.with(func() { c.hosts[name].diskFails = true })
	case 19:
		if !trusting {
			c.with(func() { c.loss = rng.Float64() / 2 })
		}
	}
}

func TestProofsArePermanentFacts(t *testing.T) {
	proofs, histories := map[quorum.ProofKind]int{}, 0
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 1))
			simulate(t, seed, []string{"xx", "xxx", "xxx", "xxxy", "xxxxx"}[rng.IntN(5)], boot.Settings{}, func(c *cluster) {
				for range 60 {
					fault(c, rng, seed%2 == 0)
					c.run(time.Duration(rng.Float64() * rng.Float64() * rng.Float64() * float64(7*time.Second)))
				}
				recovers(c, rng)
				histories++
				for by, n := range c.by {
					proofs[by] += n
				}
			})
		})
	}
	for _, by := range []quorum.ProofKind{"handover", "node down", quorum.ProofMajority, quorum.ProofFence, quorum.ProofTrusted} {
		if proofs[by] == 0 && histories >= 60 {
			t.Errorf("no history had a proof by %s: %v", by, proofs)
		}
	}
	t.Log(proofs)
}

// recovers ends the faults, and requires that everyone lives and that the next death gets its ghost.
func recovers(c *cluster, rng *rand.Rand) {
	c.heal()
	for len(c.names()) < 3 {
		c.join("x")
	}
	c.with(func() {
		c.catalog.settings = boot.Settings{}
		for _, h := range c.hosts {
			h.needed = true
		}
	})
	c.publish(c.names()...)
	c.run(time.Second) // for fence commands to end
	c.start(c.names()...)
	c.run(5 * time.Second)
	for _, name := range c.names() {
		if c.incarnation(name) == 0 {
			c.t.Fatalf("%s does not live", name)
		}
	}
	c.within(0, "")
	nodes := []string{"a", "b", "c"}
	i := rng.IntN(len(nodes))
	victim := nodes[i]
	c.isolate(victim, true)
	c.within(3*time.Second, victim+" on "+slices.Delete(nodes, i, i+1)[0])
}

// a has long failed to call b when it hears, through c, of b's new proof method.
func TestSilenceBeforeADeclarationDoesNotCount(t *testing.T) {
	simulate(t, 1, "xxx", trusted, func(c *cluster) {
		c.set(boot.Settings{Proof: quorum.ProofNone}, "b")
		c.run(time.Second)
		c.cut("a", "b")
		c.cut("b", "a")
		c.stop("c") // which gives a news for b
		c.start("c")
		c.run(5 * time.Second)
		c.set(trusted, "b")
		c.run(time.Second)
		c.heal()
		c.throughout(5*time.Second, "")
		c.wantIncarnation("b", 1)
	})
}
