package report

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"votefs/cmd/internal/admin"
)

// Scrub words what a scrub has found.
func Scrub(s admin.ScrubResult) string {
	var text strings.Builder
	for _, c := range s.Containers {
		fmt.Fprintf(&text, "%s: %s and %s of data verified on %s: %s\n",
			Printable(c.Path), Count(c.Records, "record"), humanize.IBytes(c.Bytes), commas(c.Nodes), verdict(c))
		unlisted := c.Repaired + c.Lost + c.Unrepaired
		for _, f := range c.Findings {
			text.WriteString("  " + finding(f) + "\n")
			unlisted -= f.Count
		}
		if unlisted > 0 {
			fmt.Fprintf(&text, "  and %d more\n", unlisted)
		}
		for _, u := range c.Unchecked {
			if u.Node != "" {
				u.Reason = "node " + u.Node + ": " + u.Reason
			}
			fmt.Fprintf(&text, "  %s %s\n", paint(yellow, "unchecked"), u.Reason)
		}
	}
	if s.Partial() {
		text.WriteString("Not everything could be checked. See `votefs status`, and scrub again once it is healthy.\n")
	} else if s.Damaged() {
		text.WriteString("Files marked lost or unmended should be restored from a backup, or removed.\n")
	}
	return text.String()
}

func verdict(c admin.ScrubbedContainer) string {
	var parts []string
	for _, part := range []struct {
		count   uint64
		outcome string
	}{{c.Repaired, admin.Repaired}, {c.Lost, admin.Lost}, {c.Unrepaired, admin.Unrepaired}} {
		if part.count > 0 {
			parts = append(parts, fmt.Sprint(part.count, " ", part.outcome))
		}
	}
	if len(parts) == 0 {
		return "no damage found"
	}
	return strings.Join(parts, ", ")
}

func finding(f admin.Finding) string {
	colour := red
	if f.Outcome == admin.Repaired {
		colour = green
	}
	var where []string
	if f.Path != "" {
		where = append(where, Printable(f.Path))
	} else if f.Inode != 0 {
		where = append(where, fmt.Sprint("inode ", f.Inode))
	}
	if f.Node != "" {
		where = append(where, "on "+f.Node)
	}
	line := fmt.Sprintf("%s %s: %s", paint(colour, fmt.Sprintf("%-9s", f.Outcome)), strings.Join(where, " "), f.Detail)
	if f.Count > 1 {
		line += fmt.Sprintf(" (%d times)", f.Count)
	}
	return line
}

// Printable quotes a path that could otherwise forge a line, or command the terminal.
func Printable(path string) string {
	if !utf8.ValidString(path) || strings.ContainsFunc(path, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(path)
	}
	return path
}

// ScrubProgress words how far a scrub has come.
func ScrubProgress(p admin.ScrubProgress) string {
	return fmt.Sprintf("%s: %s, %s; %s verified, %d found", Printable(p.Path), p.Stage, Count(p.Records, "record"), humanize.IBytes(p.Bytes), p.Found)
}
