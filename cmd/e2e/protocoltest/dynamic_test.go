package protocoltest

import (
	"errors"
	"strings"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

func TestFiveCopiesKeepWritingDownToTheLast(t *testing.T) {
	for _, protocol := range []string{"dynamic", "optimistic"} {
		t.Run(protocol, func(t *testing.T) {
			if protocol != "dynamic" {
				slow(t)
			}
			cl := start(t, "", "", "", "", "")
			cl.setRules("--votes a=1,b=1,c=1,d=1,e=1 --protocol " + protocol)
			cl.write(e)
			block := []int{a, b, c, d, e}
			for victim := e; victim > a; victim-- {
				cl.resumes(a, "killing "+cl.Name(victim), func() { cl.Kill(victim) })
				block = block[:victim]
				cl.sees(a, "a smaller block", func(root container) bool {
					cl.write(a) // the optimistic protocol waits for an access
					return len(root.Block) == len(block)
				})
				cl.seesBlock(a, block...)
			}
			cl.says(a, "one disk")

			cl.Kill(a)
			for i := b; i <= e; i++ {
				cl.Restart(i)
			}
			time.Sleep(2 * time.Second) // in which they could have held an election
			cl.cannotRead(b, c, d, e)
			cl.cannotWrite(b)
			cl.says(e, "waits for a")

			cl.Restart(a)
			cl.read(e)
			cl.seesBlock(e, a, b, c, d, e)
		})
	}
}

// A node's incarnation lease is for the containers that use proofs. Its lapse must not hold up the others.
func TestDynamicVotingNeedsNoIncarnationLease(t *testing.T) {
	cl := start(t, "", "--segment other", "--role client", "--role client")
	cl.do(a, "container", "create", "/ghosts", "--votes", "a=1", "--protocol", "dynamic-ghosts")
	cl.setRules("--protocol dynamic")
	cl.Kill(c)
	cl.Kill(d)
	harness.Eventually(t, func() error {
		if !strings.Contains(cl.Log(a), "incarnation lease has lapsed") {
			return errors.New("the incarnation lease of a has not lapsed")
		}
		return nil
	})
	cl.Kill(b)
	cl.write(a)
	cl.seesBlock(a, a)
}

func TestANeighbourCarriesTheVoteOfAHigherRank(t *testing.T) {
	slow(t)
	for _, protocol := range []string{"topological", "optimistic-topological"} {
		t.Run(protocol, func(t *testing.T) {
			cl := twoCopies(t, "--protocol "+protocol)
			cl.resumes(b, "killing a", func() { cl.Kill(a) })
			cl.Kill(b)
			cl.Restart(a)
			time.Sleep(provenBy)
			cl.cannotRead(a)
			cl.Restart(b)
			cl.read(a)
		})
	}
}
