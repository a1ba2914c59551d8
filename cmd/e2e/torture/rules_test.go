package torture

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"votefs/cmd/internal/layout"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// anyRules returns the command that sets valid rules under p, with random members, votes, kinds and quorums. The
// nodes that it leaves out are clients.
func (r *rig) anyRules(random *rand.Rand, p record.Protocol) string {
	for {
		rules := &record.Rules{Protocol: p, MinCopies: []uint32{1, 1, 1, 1, 2}[random.IntN(5)]}
		for _, i := range random.Perm(r.Size())[:r.Size()-random.IntN(r.Size()-1)] {
			votes := []uint32{1, 1, 1, 1, 1, 2, 0}[random.IntN(7)]
			rules.Members = append(rules.Members, &record.Member{Node: r.Name(i), Votes: votes, Witness: random.IntN(5) == 0})
		}
		if total := quorum.Total(rules); !quorum.HasBlock(rules) && total > 0 {
			w := total/2 + 1
			// Ghosts matter only if a write needs more votes than a read.
			if p == record.Protocol_GHOSTS || random.IntN(4) == 0 {
				w = min(total, w+1)
			}
			rules.R, rules.W = uint32(total-w+1), uint32(w)
		}
		if quorum.Check(rules) == nil {
			return setCommand(rules, time.Duration(random.IntN(2))*2*time.Second)
		}
	}
}

// setCommand names every setting, since `container set` keeps those that are not named.
func setCommand(rules *record.Rules, upgradeAfter time.Duration) string {
	command := "container set / " + layout.Format(rules)
	if !slices.ContainsFunc(rules.Members, (*record.Member).GetWitness) {
		command, upgradeAfter = command+" --witness none", 0
	}
	if quorum.MinCopies(rules) == 1 {
		command += " --min-copies 1"
	}
	return fmt.Sprint(command, " --upgrade-after ", upgradeAfter)
}
