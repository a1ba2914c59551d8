package layout

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// Of returns the part of rules, which may be nil, that an operator sets.
func Of(rules *record.Rules) *record.Rules {
	layout := &record.Rules{
		R: rules.GetR(), W: rules.GetW(), MinCopies: rules.GetMinCopies(),
		Protocol: rules.GetProtocol(), UpgradeAfterNs: rules.GetUpgradeAfterNs(),
	}
	for _, m := range rules.GetMembers() {
		layout.Members = append(layout.Members, &record.Member{Node: m.Node, Votes: m.Votes, Witness: m.Witness || m.Upgraded, Segment: m.Segment})
	}
	return layout
}

// Without returns the layout that is left when a node has gone.
func Without(rules *record.Rules, node string) (*record.Rules, error) {
	next := Of(rules)
	next.Members = slices.DeleteFunc(next.Members, func(m *record.Member) bool { return m.Node == node })
	if !rules.Pinned {
		next.Protocol = quorum.Default(next.Members).Protocol
	}
	refit(rules, next)
	return next, quorum.Check(next)
}

// Replacing returns the layout in which heir has the votes, kind and rank of old.
func Replacing(rules *record.Rules, old, heir string) (*record.Rules, error) {
	if rules.Member(heir).GetVotes() > 0 {
		return nil, fmt.Errorf("%s votes there already, and cannot have two members: take %s out with `votefs container set`", heir, old)
	}
	next := Of(rules)
	next.Members = slices.DeleteFunc(next.Members, func(m *record.Member) bool { return m.Node == heir })
	next.Member(old).Node = heir
	return next, quorum.Check(next)
}

// refit keeps r and w only for as long as they mean what they did.
func refit(current, next *record.Rules) {
	switch {
	case quorum.HasBlock(next):
		next.R, next.W = 0, 0
	case next.W == 0 || !maps.Equal(voters(current), voters(next)):
		majority := uint32(quorum.Total(next)/2 + 1)
		next.R, next.W = majority, majority
	}
}

func voters(rules *record.Rules) map[string]uint32 {
	votes := map[string]uint32{}
	for _, m := range rules.GetMembers() {
		if m.Votes > 0 {
			votes[m.Node] = m.Votes
		}
	}
	return votes
}

// Format returns the flags that Parse would turn into these rules.
func Format(rules *record.Rules) string {
	var votes, witnesses []string
	for _, m := range Of(rules).Members {
		votes = append(votes, fmt.Sprintf("%s=%d", m.Node, m.Votes))
		if m.Witness {
			witnesses = append(witnesses, m.Node)
		}
	}
	text := "--votes " + strings.Join(votes, ",")
	if len(witnesses) > 0 {
		text += " --witness " + strings.Join(witnesses, ",")
	}
	if !quorum.HasBlock(rules) {
		text += fmt.Sprintf(" -r %d -w %d", rules.GetR(), rules.GetW())
	}
	if quorum.MinCopies(rules) > 1 {
		text += fmt.Sprintf(" --min-copies %d", rules.GetMinCopies())
	}
	if len(witnesses) > 0 && rules.GetUpgradeAfterNs() > 0 {
		text += fmt.Sprintf(" --upgrade-after %v", time.Duration(rules.GetUpgradeAfterNs()))
	}
	return text + " --protocol " + quorum.Name(rules.GetProtocol())
}

// Copies returns the nodes to which rules give the files' data.
func Copies(rules *record.Rules) (nodes []string) {
	for _, m := range Of(rules).Members {
		if !m.Witness {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}

// Described returns the layout of a container as `votefs container list` describes it.
func Described(c admin.ContainerStatus) (*record.Rules, error) {
	protocol, err := quorum.ParseProtocol(c.Protocol)
	if err != nil {
		return nil, err
	}
	rules := &record.Rules{Protocol: protocol, MinCopies: uint32(c.MinCopies), UpgradeAfterNs: int64(c.UpgradeAfter * float64(time.Second))}
	if !quorum.HasBlock(rules) {
		rules.R, rules.W = uint32(c.R), uint32(c.W)
	}
	for _, r := range c.Representatives {
		if !r.Joining {
			rules.Members = append(rules.Members, &record.Member{Node: r.Node, Votes: uint32(r.Votes), Witness: r.Kind == "witness" || r.Upgraded})
		}
	}
	return rules, quorum.Check(rules)
}
