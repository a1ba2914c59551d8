// Package output presents what `votefs plan` found: in words, as JSON, and as a plot.
package output

import (
	"fmt"
	"slices"
	"strings"

	"votefs/cmd/internal/layout"
	"votefs/cmd/internal/report"
	"votefs/replica/plan"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// Answer is all that was found out about a scenario.
type Answer struct {
	plan.Scenario
	Result              plan.Result
	Seed                uint64
	ReadCuts, WriteCuts plan.Cuts

	IfTrusted    *plan.Result       // where a segment's proof is weaker than the papers assume
	Alternatives []plan.Alternative // if protocols were compared
	Reliability  *plan.Reliability  // if it was asked for
	Advice       *Advice            // if the rules were suggested
}

// Advice says how the rules of an Answer were found, and what they would replace.
type Advice struct {
	plan.Suggestion
	Container    string
	Former       *record.Rules // nil if there were none
	FormerResult plan.Result
}

// command spells out what `container set` would otherwise keep from the former rules.
func (a Advice) command() string {
	flags := layout.Format(a.Rules)
	if _, witnesses, _ := storage(a.Rules); witnesses == 0 && slices.ContainsFunc(a.Former.GetMembers(), (*record.Member).GetWitness) {
		flags += " --witness none"
	}
	words := append([]string{"votefs", "container", "set", a.Container}, strings.Fields(flags)...)
	for i := range words {
		words[i] = report.Quote(words[i], "/._-,=")
	}
	return strings.Join(words, " ")
}

func storage(rules *record.Rules) (copies, witnesses, weak int) {
	for _, m := range rules.Members {
		switch {
		case m.Witness:
			witnesses++
		case m.Votes > 0:
			copies++
		default:
			weak++
		}
	}
	return copies, witnesses, weak
}

// uses reports whether the rules, or any that they were compared with, are of some kind.
func (a Answer) uses(is func(*record.Rules) bool) bool {
	return is(a.Rules) || slices.ContainsFunc(a.Alternatives, func(other plan.Alternative) bool { return is(other.Rules) })
}

// notes say what the figures rest on, where a reader might not expect it.
func (a Answer) notes() []string {
	notes := []string{}
	for _, g := range a.VotingSegments() {
		if a.uses(quorum.UsesProofs) {
			notes = append(notes, a.proofNote(g))
		}
	}
	if ideal := a.IfTrusted; ideal != nil {
		notes = append(notes, fmt.Sprintf("With the papers' ideal, --proof trusted, downtime a year would be %s for reads and %s for writes.",
			downtime(*ideal, ideal.Read), downtime(*ideal, ideal.Write)))
	}
	optimistic := func(r *record.Rules) bool { return strings.HasPrefix(quorum.Name(r.Protocol), "optimistic") }
	_, witnesses, _ := storage(a.Rules)
	switch {
	case a.AccessEvery > 0 && (witnesses > 0 || a.uses(optimistic)):
		notes = append(notes, fmt.Sprintf("An access comes every %s, and %s%% of them only read.", span(a.AccessEvery), round(100*a.ReadShare, 3)))
	case witnesses > 0 && a.ReadShare < 1:
		notes = append(notes, "The figures are for a file that is written all the time, the worst case with a witness. See --access-every.")
	case a.AccessEvery == 0 && a.uses(optimistic):
		notes = append(notes, "Accesses never pause, so the optimistic protocols adjust at once like the others. See --access-every.")
	}
	if witnesses > 0 && a.Rules.UpgradeAfterNs > 0 {
		notes = append(notes, "The plan does not model --upgrade-after: witnesses stay witnesses.")
	}
	return notes
}

func (a Answer) proofNote(g plan.SegmentSpec) string {
	switch {
	case g.Proof == quorum.ProofMajority:
		return fmt.Sprintf("Segment %s proves deaths by majority, so its nodes stop voting unless %d of %s are up.",
			g.Name, len(g.Grantors)/2+1, report.List(g.Grantors, "and"))
	case len(a.Hosts(g.Name)) == 1:
		return fmt.Sprintf("Segment %s has no second node to host a ghost or carry a vote.", g.Name)
	case g.Proof == quorum.ProofNone:
		return fmt.Sprintf("Segment %s has no proof of death, so only the vote of a node that stopped cleanly can be used. See --proof.", g.Name)
	case g.Proof == quorum.ProofFence:
		return fmt.Sprintf("The fence command of segment %s is taken always to work.", g.Name)
	}
	return fmt.Sprintf("Segment %s is trusted never to split, and its anchor never to fail.", g.Name)
}
