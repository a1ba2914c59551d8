package input

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"votefs/boot"
	"votefs/replica/plan"
)

// Beyond these, rates lose their precision, and a mistake is likelier than a wish.
const (
	shortest = plan.Hours(1) / 3600e6
	longest  = 1e6 * plan.Year
)

var (
	term  = regexp.MustCompile(`^(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)[\s\p{Zs}]*(\pL*)[\s\p{Zs}]*`)
	units = func() map[string]plan.Hours {
		units := map[string]plan.Hours{}
		for names, length := range map[string]plan.Hours{
			"us µs": shortest, "ms": 1e3 * shortest, "s sec second seconds": 1.0 / 3600, "m min minute minutes": 1.0 / 60,
			"h hour hours": 1, "d day days": 24, "w week weeks": 7 * 24, "y year years": plan.Year,
		} {
			for name := range strings.FieldsSeq(names) {
				units[name] = length
			}
		}
		return units
	}()
)

// parseTime reads a length of time. Unlike time.ParseDuration it knows days and years.
func parseTime(text string) (total plan.Hours, err error) {
	rest := strings.ToLower(strings.TrimSpace(text))
	for rest != "0" {
		match := term.FindStringSubmatch(rest)
		if match == nil {
			return 0, fmt.Errorf("%q is not a length of time: write one like 20m, 1.5h or 90d", text)
		}
		rest = rest[len(match[0]):]
		unit, known := units[match[2]]
		switch {
		case match[2] == "" && rest != "":
			return 0, fmt.Errorf("%q is not a length of time: write one like 20m, 1.5h or 90d", text)
		case match[2] == "":
			return 0, fmt.Errorf("%q has no unit: add ms, s, m, h, d, w or y", text)
		case !known:
			return 0, fmt.Errorf("%q has the unknown unit %q: use ms, s, m, h, d, w or y", text, match[2])
		}
		number, _ := strconv.ParseFloat(match[1], 64) // too large a number is infinite, and refused below
		if total += plan.Hours(number) * unit; rest == "" {
			break
		}
	}
	if total > longest || total > 0 && total < shortest {
		return 0, fmt.Errorf("%q is out of range: use a time from 1us to 1000000y", text)
	}
	return total, nil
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
func downFor(n *plan.Node, share float64) plan.Hours {
	if share == 0 {
		return 0
	}
	// Without the floor, a repair that takes no time would pass for a node that never fails.
	return max(shortest, n.Repair.Average()) * plan.Hours((1-share)/share)
}

// parseMs rounds off what the detour through hours adds.
func parseMs(text string) (float64, error) {
	hours, err := parseTime(text)
	return math.Round(float64(hours/shortest)) / 1e3, err
}

func parseProof(text string) (plan.Proof, error) {
	proof, err := boot.ParseProof(text)
	return plan.Proof(proof), err
}

// checkName lets through any name that the flags could refer to and a terminal could show.
func checkName(name string) error {
	if name == "" || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) || strings.ContainsRune(" ,=", r) }) {
		return fmt.Errorf("%q cannot be a name: use printable characters other than spaces, commas and =", name)
	}
	return nil
}
