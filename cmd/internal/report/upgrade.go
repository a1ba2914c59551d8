package report

import (
	"fmt"
	"strconv"
	"strings"

	"votefs/cmd/internal/admin"
	"votefs/membership"
)

// Upgrade is the output of `votefs upgrade status`.
func Upgrade(s admin.UpgradeStatus) string {
	rows := [][]string{{"NODE", "STATE", "RELEASE", "NEWEST LEVEL"}}
	for _, n := range s.Nodes {
		row := []string{n.Name, paint(red, "down"), "-", "-"}
		if n.Up {
			row = []string{n.Name, paint(green, "up"), Printable(n.Release), strconv.Itoa(n.NewestLevel)}
		}
		if n.Name == s.Self {
			row[1] += " (this node)"
		}
		rows = append(rows, row)
	}
	return fmt.Sprintf("%s\nThe cluster is at level %d.\n%s", Table(rows), s.Level, indent(s.Advice))
}

// AdviseOnUpgrade says how to bring a cluster from level to the newest, if it is not there.
func AdviseOnUpgrade(level int, releases []membership.Release) []string {
	if level >= membership.NewestLevel {
		return nil
	}
	steps := "Every node is ready. Once you will not go back to the older release, run"
	if unready, some := membership.Unready(releases); some {
		steps = StepsToUpgrade(unready) + " Then run"
	}
	return []string{fmt.Sprintf("the upgrade from level %d to %d is unfinished. %s `votefs upgrade finish`.", level, membership.NewestLevel, steps)}
}

// StepsToUpgrade says, in sentences, what to do about the nodes that are not ready for the newest level.
func StepsToUpgrade(unready membership.UnreadyError) string {
	var steps []string
	if len(unready.Older) > 0 {
		steps = append(steps, fmt.Sprintf("An older release runs on %s: install this one there and restart the node, one at a time.", List(unready.Older, "and")))
	}
	for _, name := range unready.Absent {
		steps = append(steps, fmt.Sprintf("Node %s does not answer: start it with this release or, if it is gone for good, run `votefs node remove %[1]s`.", name))
	}
	return strings.Join(steps, " ")
}
