package report

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"votefs/cmd/internal/admin"
)

// Colours, as a terminal's codes.
const (
	red    = "31"
	green  = "32"
	yellow = "33"
)

var colourCode = regexp.MustCompile("\x1b\\[[0-9]*m")

func paint(colour, text string) string { return "\x1b[" + colour + "m" + text + "\x1b[0m" }

// Plain takes the colours out of a report.
func Plain(text string) string { return colourCode.ReplaceAllString(text, "") }

// Table aligns columns, of which the first row has all. text/tabwriter would count the colours' codes as text.
func Table(rows [][]string) string {
	width := func(cell string) int { return utf8.RuneCountInString(Plain(cell)) }
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], width(cell))
		}
	}
	var text strings.Builder
	for _, row := range rows {
		last := len(row) - 1
		for i, cell := range row[:last] {
			text.WriteString(cell + strings.Repeat(" ", widths[i]-width(cell)+2))
		}
		text.WriteString(row[last] + "\n")
	}
	return text.String()
}

// List words names as "a, b and c".
func List(names []string, conjunction string) string {
	last := len(names) - 1
	if last < 1 {
		return strings.Join(names, "")
	}
	return strings.Join(names[:last], ", ") + " " + conjunction + " " + names[last]
}

func commas(names []string) string { return cmp.Or(strings.Join(names, ", "), "-") }

// Count words a number of things, as "1 copy" or "2 copies". The number may have been formatted already.
func Count[N int | uint64 | string](n N, noun string) string {
	count := fmt.Sprint(n)
	switch {
	case count == "1":
	case strings.HasSuffix(noun, "s"):
		noun += "es"
	case strings.HasSuffix(noun, "py"):
		noun = noun[:len(noun)-1] + "ies"
	default:
		noun += "s"
	}
	return count + " " + noun
}

// lag words how far a representative is behind.
func lag(c admin.ContainerStatus, r admin.RepresentativeStatus) string {
	var parts []string
	if behind := c.Behind(r); behind > 0 {
		parts = append(parts, Count(behind, "version")+" behind")
	}
	if r.Wanted > 0 {
		parts = append(parts, Count(r.Wanted, "payload")+" to fetch")
	}
	return cmp.Or(strings.Join(parts, ", "), "nearly done")
}

// Quote makes a word safe to paste into a command. It leaves alone one that has only letters, digits and these marks.
func Quote(word, marks string) string {
	if strings.ContainsFunc(word, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(marks, r)
	}) {
		return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	return word
}

func shellWord(path string) string { return Quote(path, "/._-") }
