package input

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"

	"votefs/cmd/internal/value"
	"votefs/replica/plan"
)

// Beyond these, rates lose their precision, and a mistake is likelier than a wish.
const (
	shortest = plan.Hours(1) / 3600e6
	longest  = 1e6 * plan.Year
)

// parseTime reads a length of time, which needs its unit here: the times of a plan range from latencies to lifetimes.
func parseTime(text string) (plan.Hours, error) {
	seconds, err := value.Seconds(text)
	if err != nil {
		return 0, err
	}
	total := plan.Hours(seconds / 3600)
	if total > longest || total > 0 && total < shortest*(1-1e-9) {
		return 0, fmt.Errorf("%q is out of range: use a time from 1us to 1000000y", text)
	}
	return total, nil
}

// Interval reads the value of --over.
func Interval(text string) (plan.Hours, error) {
	hours, err := parseTime(text)
	if err == nil && hours == 0 {
		err = fmt.Errorf("%q is no time at all: give one such as 30d or 1y", text)
	}
	if err != nil {
		return 0, fmt.Errorf("--over: %w", err)
	}
	return hours, nil
}

// parseLifetime reads a time to failure, in which 0 stands for never.
func parseLifetime(text string) (plan.Hours, error) {
	if strings.EqualFold(strings.TrimSpace(text), "never") {
		return 0, nil
	}
	hours, err := parseTime(text)
	if err == nil && hours == 0 {
		err = fmt.Errorf("%q would never be up: give a longer time, or never for a node that does not fail", text)
	}
	return hours, err
}

// parseShare reads a fraction or a percentage.
func parseShare(text string) (float64, error) {
	number, percent := strings.CutSuffix(strings.TrimSpace(text), "%")
	share, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if percent {
		share /= 100
	}
	if err != nil || !(share >= 0 && share <= 1) {
		return 0, fmt.Errorf("%q is not a share: write one from 0 to 1 like 0.01, or a percentage like 1%%", text)
	}
	return share, nil
}

func parseDown(text string) (float64, error) {
	share, err := parseShare(text)
	if err == nil && (share == 1 || share > 0 && share < 1e-12) {
		err = fmt.Errorf("%q is out of range: use 0, or a probability from 1e-12 to less than 1", text)
	}
	return share, err
}

// downFor returns the time to failure with which n is down for this share of the time.
func downFor(n *plan.Site, share float64) plan.Hours {
	if share == 0 {
		return 0
	}
	// Without the floor, a repair that takes no time would pass for a node that never fails.
	return max(shortest, n.Repair.Average()) * plan.Hours((1-share)/share)
}

// parseMs rounds off what the conversion to hours adds.
func parseMs(text string) (float64, error) {
	hours, err := parseTime(text)
	return math.Round(float64(hours/shortest)) / 1e3, err
}

// checkName lets through any name that the flags could refer to and a terminal could show.
func checkName(name string) error {
	if name == "" || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) || strings.ContainsRune(" ,=", r) }) {
		return fmt.Errorf("%q cannot be a name: use printable characters other than spaces, commas and =", name)
	}
	return nil
}
