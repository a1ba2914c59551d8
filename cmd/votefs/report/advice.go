package report

import (
	"fmt"
	"strings"

	"votefs/cmd/votefs/admin"
)

// tally counts the votes that are in a container's rules.
type tally struct {
	up, total int
	live      []admin.Representative
	missing   []admin.Representative
}

func count(c admin.Container) tally {
	var t tally
	for _, r := range c.Representatives {
		if r.Joining || r.Votes == 0 {
			continue
		}
		t.total += r.Votes
		if r.State == admin.Down {
			t.missing = append(t.missing, r)
		} else {
			t.up += r.Votes
			t.live = append(t.live, r)
		}
	}
	return t
}

// Advice says, a line each, what needs attention and what would mend it.
func Advice(s admin.Status) []string {
	var lines []string
	for _, c := range s.Containers {
		if c.W == 0 {
			lines = append(lines, fmt.Sprintf("%s: no representative answers with its rules. Start or reconnect the nodes that hold its copies.", c.Path))
			continue
		}
		for _, line := range append(adviseOnVotes(c), adviseOnRepresentatives(c)...) {
			lines = append(lines, c.Path+": "+line)
		}
	}
	return lines
}

func adviseOnVotes(c admin.Container) []string {
	t := count(c)
	quorum := max(c.R, c.W) // a coordinator needs both
	var lines []string
	if len(t.missing) > 0 {
		lines = append(lines, fmt.Sprintf("votes are missing from %s: %d of %d are up, reads need %d and writes %d.", list(t.missing, "and"), t.up, t.total, c.R, c.W))
	}
	switch {
	case t.up < quorum: // even if a lease has a moment left to run
		return append(lines, fmt.Sprintf("to restore service, start or reconnect %s.", enough(t.missing, quorum-t.up)))
	case !c.Writable:
		return append(lines, "enough votes are up, and a coordinator is being chosen. If this lasts, check that the nodes can reach one another.")
	}
	var vital []admin.Representative
	for _, r := range t.live {
		if t.up-r.Votes < quorum {
			vital = append(vital, r)
		}
	}
	remedy := "Three copies survive the loss of any one: see `votefs token`."
	if len(t.missing) > 0 {
		remedy = fmt.Sprintf("Start or reconnect %s.", list(t.missing, "and"))
	}
	switch {
	case len(vital) > 0:
		lines = append(lines, fmt.Sprintf("losing %s would stop writes. %s", list(vital, "or"), remedy))
	case len(t.missing) > 0:
		lines = append(lines, "writes would survive one more loss. "+remedy)
	}
	return lines
}

func adviseOnRepresentatives(c admin.Container) []string {
	var lines []string
	for _, r := range c.Representatives {
		switch {
		case r.State == admin.Down && r.Joining:
			lines = append(lines, fmt.Sprintf("%s went down before it finished joining. Start or reconnect it.", r.Node))
		case r.State == admin.Down && r.Votes == 0:
			lines = append(lines, fmt.Sprintf("%s is down. It has no vote, so only its own mount is affected.", r.Node))
		case r.Joining:
			lines = append(lines, fmt.Sprintf("%s is joining, and takes its place once it is filled.", r.Node))
		case r.State == admin.Obsolete:
			lines = append(lines, fmt.Sprintf("%s missed some changes, and fetches them by itself.", r.Node))
		}
	}
	return lines
}

// enough words which of the missing nodes would bring the needed votes.
func enough(missing []admin.Representative, needed int) string {
	total, equal := 0, true
	for _, r := range missing {
		total += r.Votes
		equal = equal && r.Votes == missing[0].Votes
	}
	switch {
	case total <= needed:
		return list(missing, "and")
	case equal && missing[0].Votes >= needed:
		return list(missing, "or")
	case equal:
		each := missing[0].Votes
		return fmt.Sprintf("any %d of %s", (needed+each-1)/each, list(missing, "and"))
	default:
		return fmt.Sprintf("enough of %s to add %d to the votes", list(missing, "and"), needed)
	}
}

func list(representatives []admin.Representative, conjunction string) string {
	var names []string
	for _, r := range representatives {
		names = append(names, r.Node)
	}
	last := len(names) - 1
	if last < 1 {
		return strings.Join(names, "")
	}
	return strings.Join(names[:last], ", ") + " " + conjunction + " " + names[last]
}
