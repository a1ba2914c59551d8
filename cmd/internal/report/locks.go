package report

import (
	"fmt"

	"votefs/cmd/internal/admin"
)

// Locks is the output of `votefs locks`.
func Locks(all admin.LockList) string {
	text := "No locks are held.\n"
	rows := [][]string{{"PATH", "TYPE", "RANGE", "STATE", "NODE", "PID", "COMMAND"}}
	for _, l := range all.Locks {
		path, mode, end, state := printable(l.Path), "shared", "end", "held"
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
		rows = append(rows, []string{path, mode + " " + l.Type, fmt.Sprint(l.Start, "-", end), state, l.Node, fmt.Sprint(l.Pid), printable(l.Command)})
	}
	if len(rows) > 1 {
		text = Table(rows)
	}
	if len(all.Unanswered) > 0 {
		text += fmt.Sprintf("No answer came from %s. A node keeps its locks until it has been silent for 10 s.\n", List(all.Unanswered, "and"))
	}
	return text
}
