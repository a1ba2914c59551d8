package report

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"votefs/cmd/internal/admin"
	"votefs/replica"
)

// Status is the output of `votefs status`. Like every report it has colours,
// which Plain takes out.
func Status(s admin.ClusterStatus) string {
	verdict := map[admin.ClusterHealth]string{
		admin.Healthy: paint(green, "Healthy."), admin.Degraded: paint(yellow, "Degraded."), admin.Unavailable: paint(red, "Unavailable."),
	}[s.Health()]
	s, note := fold(s)
	return strings.Join([]string{Nodes(s), Containers(s.Containers), representatives(s.Containers) + note, quotas(s.Containers) + verdict + "\n" + indent(Advice(s))}, "\n")
}

// Votes is the output of `votefs votes`.
func Votes(path string, c admin.ContainerStatus) string {
	one := []admin.ContainerStatus{c}
	text := fmt.Sprintf("%s is at version %d.\n\n%s\n%s\nMajority block: %s\n", path, c.Version, Containers(one), representatives(one), commas(c.Block))
	return text + indent(c.Advice)
}

func indent(lines []string) (text string) {
	for _, line := range lines {
		text += "  " + line + "\n"
	}
	return text
}

// Nodes is the output of `votefs node list`.
func Nodes(s admin.ClusterStatus) string {
	rows := [][]string{{"NODE", "ADDRESS", "SEGMENT", "STATE", "REPRESENTS"}}
	for _, n := range s.Nodes {
		state := paint(red, "down")
		if n.Up {
			state = paint(green, "up")
		}
		if n.Name == s.Self {
			state += " (this node)"
		}
		var parts []string
		for _, c := range s.Containers {
			if i := slices.IndexFunc(c.Representatives, func(r admin.RepresentativeStatus) bool { return r.Node == n.Name }); i >= 0 {
				parts = append(parts, fmt.Sprintf("%s (%s)", c.Path, c.Representatives[i].Kind))
			}
		}
		rows = append(rows, []string{n.Name, n.Address, n.Segment, state, cmp.Or(strings.Join(parts, ", "), "nothing (client)")})
	}
	return Table(rows)
}

// Containers is the output of `votefs container list`.
func Containers(containers []admin.ContainerStatus) string {
	rows := [][]string{{"CONTAINER", "PROTOCOL", "R", "W", "VOTES UP", "CAN LOSE", "COORDINATOR", "SERVICE"}}
	for _, c := range containers {
		service, spare := paint(red, "unavailable"), "-"
		switch {
		case c.Unfinished:
			service = paint(yellow, "unfinished")
		case c.Writable:
			service, spare = paint(green, "writable"), Count(c.CanLose, "node")
		case c.Readable:
			service = paint(yellow, "read-only")
		}
		if c.W == 0 {
			rows = append(rows, []string{c.Path, "?", "?", "?", "?", "-", "-", service})
			continue
		}
		rows = append(rows, []string{
			c.Path, c.Protocol, strconv.Itoa(c.R), strconv.Itoa(c.W),
			fmt.Sprintf("%d of %d", c.VotesUp, c.VotesTotal), spare, cmp.Or(c.Coordinator, "-"), service,
		})
	}
	return Table(rows)
}

func representatives(containers []admin.ContainerStatus) string {
	rows := [][]string{{"CONTAINER", "REPRESENTATIVE", "KIND", "VOTES", "VERSION", "STATE"}}
	for _, c := range containers {
		for _, r := range c.Representatives {
			votes, version := strconv.Itoa(r.Votes), strconv.FormatUint(r.Version, 10)
			if !r.Answers() {
				version = "-"
			}
			if c.W == 0 {
				votes, r.Joining = "?", false
			}
			rows = append(rows, []string{c.Path, r.Node, r.Kind, votes, version, state(c, r)})
		}
	}
	return Table(rows)
}

func state(c admin.ContainerStatus, r admin.RepresentativeStatus) string {
	text := paint(cmp.Or(map[string]string{replica.Current: green, replica.Down: red}[r.State], yellow), r.State)
	var notes []string
	for _, note := range []struct {
		applies bool
		text    string
	}{
		{r.GhostOn != "", "on " + r.GhostOn},
		{r.Joining, "joining"},
		{r.Forked, paint(red, "forked")},
		{r.Trouble != "", paint(red, "store failed")},
		{r.Excluded, "outside the block"},
		{r.Upgraded, "upgraded witness"},
		{r.Answers() && !r.Forked && r.State != replica.Current && (r.Version < c.Version || r.Wanted > 0), lag(c, r)},
	} {
		if note.applies {
			notes = append(notes, note.text)
		}
	}
	if len(notes) > 0 {
		text += " (" + strings.Join(notes, ", ") + ")"
	}
	return text
}

// Segments is the output of `votefs segments`.
func Segments(all admin.Segments) string {
	rows := [][]string{{"SEGMENT", "PROOF", "NODES", "BOOT SERVICE", "GHOSTS"}}
	var notes []string
	for _, s := range all.Segments {
		service := "handover and `node down`"
		switch {
		case s.FenceCommand != "":
			service = "runs " + strconv.Quote(s.FenceCommand)
		case s.Anchor != "":
			service = "anchor " + s.Anchor
		case len(s.Grantors) > 0:
			service = "grantors " + commas(s.Grantors)
		}
		var ghosts []string
		for _, g := range s.Ghosts {
			ghosts = append(ghosts, paint(yellow, g.For+" on "+g.On))
		}
		rows = append(rows, []string{s.Name, string(s.Proof), commas(s.Nodes), service, commas(ghosts)})
		if len(s.Unready) > 0 {
			notes = append(notes, fmt.Sprintf("%s: the death of %s could not be proven yet. If this lasts, check that the grantors or the anchor are within reach.",
				s.Name, List(s.Unready, "or")))
		}
	}
	return Table(rows) + indent(notes)
}

// Locks is the output of `votefs locks`.
func Locks(all admin.LockList) string {
	text := "No locks are held.\n"
	rows := [][]string{{"PATH", "TYPE", "RANGE", "STATE", "NODE", "PID", "COMMAND"}}
	for _, l := range all.Locks {
		path, mode, end, state := Printable(l.Path), "shared", "end", "held"
		if l.Path == "" {
			path = fmt.Sprint("inode ", l.Inode)
		}
		if l.Exclusive {
			mode = "exclusive"
		}
		if l.End != nil {
			end = fmt.Sprint(*l.End)
		}
		if l.Waiting {
			state = paint(yellow, "waiting")
		}
		rows = append(rows, []string{path, mode + " " + l.Type, fmt.Sprint(l.Start, "-", end), state, l.Node, fmt.Sprint(l.Pid), Printable(l.Command)})
	}
	if len(rows) > 1 {
		text = Table(rows)
	}
	if len(all.Unanswered) > 0 {
		text += fmt.Sprintf("No answer came from %s. A node keeps its locks until it has been silent for 10 s.\n", List(all.Unanswered, "and"))
	}
	return text
}
