package report

import (
	"fmt"
	"slices"
	"strings"

	"votefs/cmd/internal/admin"
	"votefs/membership"
	"votefs/replica"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// Advice says, a line each, what needs attention and what would fix it.
func Advice(s admin.ClusterStatus) []string {
	var lines, down []string
	for _, n := range s.Nodes {
		if !n.Up {
			down = append(down, n.Name)
		}
	}
	for _, c := range s.Containers {
		for _, line := range c.Advice {
			lines = append(lines, c.Path+": "+line)
		}
		if c.W == 0 && !c.Unfinished && len(down) > 0 && !s.Removed {
			lines = append(lines, fmt.Sprintf("%s: look for them among the nodes that are down: %s.", c.Path, commas(down)))
		}
	}
	return lines
}

// AdviseOnNodes says what needs attention among the nodes themselves.
func AdviseOnNodes(s admin.ClusterStatus) (lines []string) {
	root, alone := s.Containers[0], len(s.Nodes) > 1
	for _, n := range s.Nodes {
		alone = alone && (n.Name == s.Self || !n.Up)
		represents := slices.ContainsFunc(s.Containers, func(c admin.ContainerStatus) bool {
			return slices.Contains(names(c, func(admin.RepresentativeStatus) bool { return true }), n.Name)
		})
		if represents || !n.Up || n.Role == string(membership.Client) || !root.Writable {
			continue
		}
		lines = append(lines, fmt.Sprintf("%s joined as a %s and holds nothing, since these rules were set by hand. To add it, run `%s`.", n.Name, n.Role, commandToAdd(root, n)))
	}
	if alone && !root.Writable {
		lines = append(lines, "this node reaches no other. If they run at new addresses, restart it with --join and a token from one of them.")
	}
	return lines
}

// commandToAdd returns the command that gives a node the part in a container that its role asks for.
func commandToAdd(c admin.ContainerStatus, n admin.NodeStatus) string {
	var votes []string
	for _, r := range c.Representatives {
		if !r.Joining {
			votes = append(votes, fmt.Sprintf("%s=%d", r.Node, r.Votes))
		}
	}
	command := fmt.Sprintf("votefs container set %s --votes %s,%s=", shellWord(c.Path), strings.Join(votes, ","), n.Name)
	switch membership.Role(n.Role) {
	case membership.Weak:
		return command + "0"
	case membership.Witness:
		witnesses := names(c, func(r admin.RepresentativeStatus) bool { return r.Kind == "witness" || r.Upgraded })
		return command + "1 --witness " + strings.Join(append(witnesses, n.Name), ",")
	default:
		return command + "1"
	}
}

func adviseOnService(c admin.ContainerStatus, o outlook) (lines []string) {
	if len(o.missing) > 0 {
		lines = append(lines, fmt.Sprintf("votes are missing from %s: %d of %d are up, reads need %d and writes %d.",
			List(o.missing, "and"), c.VotesUp, c.VotesTotal, c.R, c.W))
	}
	switch {
	case !o.elects(nil, quorum.Absent): // even if a lease has a moment left to run
		return append(lines, adviseOnOutage(c, o)...)
	case !c.Writable:
		return append(lines, "enough votes are up, and a coordinator is being chosen. If this lasts, check that the nodes can reach one another.")
	}
	return slices.Concat(lines, adviseOnMargin(c, o), adviseOnDisks(c, o))
}

func adviseOnOutage(c admin.ContainerStatus, o outlook) (lines []string) {
	service := "service"
	if c.Readable {
		service = "writes"
		lines = append(lines, "it is read-only: there is a read quorum, and no write quorum.")
	}
	remedies := o.remedies(quorum.Comatose)
	if len(remedies) == 0 {
		remedies = [][]string{o.missing}
	}
	lines = append(lines, fmt.Sprintf("to restore %s, start or reconnect %s.", service, choice(remedies)))
	if awaited := inAll(remedies); len(awaited) > 0 {
		lines = append(lines, fmt.Sprintf("it waits for %s, because %s.", List(awaited, "and"), whyAwaited(c, o, awaited)))
	}
	if len(o.lapsed) > 0 {
		lines = append(lines, fmt.Sprintf("the incarnation lease of %s has lapsed, so it cannot tell whether it was taken for dead. "+
			"Starting the other nodes of its segment renews it; a restart loses that chance.", List(o.lapsed, "and")))
	}
	if proofs := o.remedies(quorum.Dead); quorum.UsesProofs(o.rules) && len(proofs) > 0 {
		var commands []string
		for _, node := range proofs[0] {
			commands = append(commands, "`votefs node down "+node+"`")
		}
		return append(lines, fmt.Sprintf("if you are sure that %s is switched off, and not just cut off, %s restores %s.",
			List(proofs[0], "and"), List(commands, "and"), service))
	}
	if len(names(c, func(r admin.RepresentativeStatus) bool { return r.Kind != "witness" && !r.Joining && r.Answers() })) == 0 {
		if c.ID == replica.Root {
			return append(lines, "no copy answers. If all are gone for good, start a new cluster and restore a backup.")
		}
		return append(lines, adviseGivingUp(c))
	}
	return append(lines, fmt.Sprintf("if what is missing is gone for good, see `votefs container recover %s`.", shellWord(c.Path)))
}

func adviseGivingUp(c admin.ContainerStatus) string {
	return fmt.Sprintf("if all its copies are gone for good, so are its files: `votefs container remove %s --accept-data-loss` takes it out of the tree.", shellWord(c.Path))
}

// WarnOfPair says that either of two voters stops a container even by a clean stop, and what fixes that, or else "".
func WarnOfPair(path string, rules *record.Rules) string {
	voters := slices.DeleteFunc(slices.Clone(rules.GetMembers()), func(m *record.Member) bool { return m.Votes == 0 })
	if len(voters) != 2 || rules.Protocol != record.Protocol_WEIGHTED || voters[0].Witness || voters[1].Witness || rules.W <= max(voters[0].Votes, voters[1].Votes) {
		return ""
	}
	return fmt.Sprintf("under weighted, even a clean stop of %s or %s stops writes. `votefs container set %s --protocol dynamic-ghosts` lets either go on alone.",
		voters[0].Node, voters[1].Node, shellWord(path))
}

func whyAwaited(c admin.ContainerStatus, o outlook, awaited []string) string {
	comatose := names(c, func(r admin.RepresentativeStatus) bool { return r.State == replica.Comatose && !r.Excluded })
	excluded := names(c, func(r admin.RepresentativeStatus) bool { return r.Excluded && r.Answers() })
	switch {
	case len(comatose) > 0:
		return fmt.Sprintf("writes may have been made there with the vote of %s, now comatose", List(comatose, "and"))
	case len(excluded) > 0:
		return fmt.Sprintf("the majority block had shrunk to %s, and %s may lack the last writes", List(c.Block, "and"), List(excluded, "and"))
	case c.VotesUp >= max(c.R, c.W) && c.MinCopies > 1:
		return fmt.Sprintf("a write needs %d copies", c.MinCopies)
	case quorum.UsesProofs(o.rules) && o.elects(awaited, quorum.Dead):
		return "nothing proves it dead, and it might be writing out of reach"
	}
	return "the other nodes together have too few votes"
}

func adviseOnMargin(c admin.ContainerStatus, o outlook) (lines []string) {
	away := names(c, func(r admin.RepresentativeStatus) bool { return r.Votes > 0 && !r.Answers() })
	forGood, untilProven := o.vital()
	remedy := ""
	if len(away) > 0 {
		remedy = fmt.Sprintf(" Start or reconnect %s.", List(away, "and"))
	} else if !o.rules.Pinned {
		remedy = " Three voters survive the loss of any one: see `votefs token`."
	}
	if len(forGood) > 0 {
		lines = append(lines, fmt.Sprintf("losing %s would stop writes.%s", List(forGood, "or"), remedy))
		remedy = ""
	}
	if line := WarnOfPair(c.Path, o.rules); line != "" {
		lines = append(lines, line)
	}
	if len(untilProven) > 0 {
		lines = append(lines, fmt.Sprintf("a crash of %s would stop writes until it is proven dead (see `votefs segments`).%s", List(untilProven, "or"), remedy))
	}
	if len(lines) == 0 && len(away) > 0 {
		lines = append(lines, fmt.Sprintf("writes would survive the loss of any %s.%s", Count(c.CanLose, "more node"), remedy))
	}
	return lines
}

func adviseOnDisks(c admin.ContainerStatus, o outlook) (lines []string) {
	copies := names(c, func(r admin.RepresentativeStatus) bool { return r.Kind == "copy" && slices.Contains(o.live, r.Node) })
	whole := names(c, func(r admin.RepresentativeStatus) bool { return r.Kind != "witness" && r.State == replica.Current })
	away := names(c, func(r admin.RepresentativeStatus) bool { return r.Kind == "copy" && !r.Answers() })
	if len(whole) == 0 && len(away) > 0 {
		lines = append(lines, fmt.Sprintf("no copy that is up has all the data. Files whose bytes only %s has wait for it, and all others work.", List(away, "or")))
	}
	if len(copies) == 1 {
		return append(lines, fmt.Sprintf("writes rest on one disk: %s has the only voting copy that is up.", copies[0]))
	}
	if i := slices.IndexFunc(copies, o.writesAlone); i >= 0 {
		return append(lines, fmt.Sprintf("a write can rest on one disk for a while, since %s is a write quorum alone. --min-copies 2 rules that out.", copies[i]))
	}
	return lines
}

func adviseOnRepresentatives(c admin.ContainerStatus) (lines []string) {
	for _, r := range c.Representatives {
		if line := adviseOn(c, r); line != "" {
			lines = append(lines, r.Node+" "+line)
		}
	}
	if forked := names(c, func(r admin.RepresentativeStatus) bool { return r.Forked }); len(forked) > 0 {
		lines = append(lines, fmt.Sprintf("its history has forked, as seen by %s. Both sides are kept, and neither takes the other's writes. "+
			"Copy what you need from a mount on the side that you give up; then, on each of its nodes, stop votefs, "+
			"move containers/%s out of the data directory, and start it again.", List(forked, "and"), c.ID))
	}
	return lines
}

func adviseOn(c admin.ContainerStatus, r admin.RepresentativeStatus) string {
	switch {
	case r.Trouble != "":
		return fmt.Sprintf("runs, but its store containers/%s is in trouble: %s.", c.ID, r.Trouble)
	case r.Forked:
		return ""
	case r.State == replica.Down && r.Joining:
		return "went down before it finished joining. Start or reconnect it."
	case r.State == replica.Down && r.Votes == 0:
		return "is down. It has no vote, so only its own mount is affected."
	case r.State == replica.Ghost && !r.Excluded:
		return fmt.Sprintf("is proven dead. Its ghost on %s votes in writes, and stores nothing.", r.GhostOn)
	case r.Joining:
		return fmt.Sprintf("is joining, and takes its place once it is filled: %s.", lag(c, r))
	case r.State == replica.Comatose:
		return "is comatose: its vote may have been used while it was away. It wakes by itself once it has caught up."
	case r.Excluded:
		return "is outside the majority block, and comes back in by itself once it is up and has caught up."
	case r.State == replica.Obsolete:
		return fmt.Sprintf("missed some changes, and fetches them by itself: %s.", lag(c, r))
	case r.Upgraded:
		return "is a witness that stands in as a copy, until the copy that was down has caught up."
	}
	return ""
}

func names(c admin.ContainerStatus, match func(admin.RepresentativeStatus) bool) (nodes []string) {
	for _, r := range c.Representatives {
		if match(r) {
			nodes = append(nodes, r.Node)
		}
	}
	return nodes
}

func inAll(sets [][]string) []string {
	return slices.DeleteFunc(slices.Clone(sets[0]), func(node string) bool {
		return slices.ContainsFunc(sets, func(set []string) bool { return !slices.Contains(set, node) })
	})
}

// choice words a choice among sets of nodes.
func choice(sets [][]string) string {
	const mostShown = 4
	all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(sets...))))
	size, ways := len(sets[0]), 1
	for i := range size {
		ways = ways * (len(all) - i) / (i + 1)
	}
	switch even := len(sets[len(sets)-1]) == size; {
	case len(sets) == 1:
		return List(sets[0], "and")
	case even && size == 1:
		return List(all, "or")
	case even && len(sets) == ways:
		return fmt.Sprintf("any %d of %s", size, List(all, "and"))
	}
	var options []string
	for _, set := range sets[:min(len(sets), mostShown)] {
		options = append(options, List(set, "and"))
	}
	return strings.Join(options, ", or ")
}
