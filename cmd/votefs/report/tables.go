// Package report words a cluster's state for an operator: aligned tables, then
// what needs attention and what to do about it.
package report

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"text/tabwriter"

	"votefs/cmd/votefs/admin"
)

// Status is the output of `votefs status`.
func Status(s admin.Status) string {
	rows := [][]string{{"NODE", "ADDRESS", "SEGMENT", "ROLE", "STATE"}}
	for _, n := range s.Nodes {
		state := "down"
		if n.Up {
			state = "up"
		}
		if n.Name == s.Self {
			state += " (this node)"
		}
		rows = append(rows, []string{n.Name, n.Address, n.Segment, n.Role, state})
	}
	parts := []string{table(rows)}
	for _, c := range s.Containers {
		parts = append(parts, container(c))
	}
	word := map[admin.Health]string{admin.Healthy: "Healthy", admin.Degraded: "Degraded", admin.Unavailable: "Unavailable"}
	verdict := word[s.Health()] + ".\n"
	for _, line := range Advice(s) {
		verdict += "  " + line + "\n"
	}
	return strings.Join(append(parts, verdict), "\n")
}

// Votes is the output of `votefs votes`.
func Votes(path string, c admin.Container) string {
	return fmt.Sprintf("%s is at version %d.\n\n%s", path, c.Version, container(c))
}

func container(c admin.Container) string {
	service := "unavailable"
	switch {
	case c.Writable:
		service = "writable"
	case c.Readable:
		service = "read-only"
	}
	rules := [][]string{{"CONTAINER", "PROTOCOL", "R", "W", "VOTES UP", "COORDINATOR", "SERVICE"}, {c.Path, "?", "?", "?", "?", "-", service}}
	if c.W > 0 { // otherwise nobody who knows the rules has answered
		votes := count(c)
		rules[1] = []string{
			c.Path, c.Protocol, strconv.Itoa(c.R), strconv.Itoa(c.W),
			fmt.Sprintf("%d of %d", votes.up, votes.total), cmp.Or(c.Coordinator, "-"), service,
		}
	}
	rows := [][]string{{"REPRESENTATIVE", "KIND", "VOTES", "VERSION", "STATE"}}
	for _, r := range c.Representatives {
		votes, version, state := strconv.Itoa(r.Votes), strconv.FormatUint(r.Version, 10), r.State
		if r.State == admin.Down {
			version = "-"
		}
		if c.W == 0 {
			votes = "?"
		} else if r.Joining {
			state += " (joining)"
		}
		rows = append(rows, []string{r.Node, r.Kind, votes, version, state})
	}
	return table(rules) + "\n" + table(rows)
}

func table(rows [][]string) string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	_ = w.Flush()
	return text.String()
}
