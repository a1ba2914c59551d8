package output

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/gonum/stat/combin"

	"votefs/cmd/internal/report"
	"votefs/replica/plan"
)

// round keeps so many significant digits, and avoids exponents where a reader can count the zeros.
func round(x float64, digits int) string {
	text := strconv.FormatFloat(x, 'g', digits, 64)
	if rounded, _ := strconv.ParseFloat(text, 64); rounded >= 1e-4 && rounded < 1e10 {
		return strconv.FormatFloat(rounded, 'f', -1, 64)
	}
	return text
}

// span words a length of time in the largest unit of which it has one, or for days, two.
func span(hours plan.Hours) string {
	for _, unit := range []struct {
		name         string
		length, from plan.Hours
	}{{"year", plan.Year, plan.Year}, {"day", 24, 48}, {"hour", 1, 1}, {"minute", 1.0 / 60, 1.0 / 60}, {"second", 1.0 / 3600, 1.0 / 3600}} {
		if hours >= unit.from*0.9995 {
			return report.Count(round(float64(hours/unit.length), 3), unit.name)
		}
	}
	switch ms := float64(hours) * 3600e3; {
	case ms == 0:
		return "none"
	case ms < 1:
		return "under 1 ms"
	default:
		return round(ms, 3) + " ms"
	}
}

// percent shows an availability to three digits beyond its nines.
func percent(unavailability float64) string {
	switch {
	case unavailability == 0:
		return "100%"
	case unavailability < 1e-10:
		return fmt.Sprintf("%d nines", int(-math.Log10(unavailability)))
	}
	decimals := int(-math.Floor(math.Log10(unavailability)))
	return strconv.FormatFloat(100*(1-unavailability), 'f', decimals, 64) + "%"
}

func frequency(perYear float64) string {
	switch {
	case perYear == 0:
		return "none"
	case perYear >= 1:
		return round(perYear, 3) + " a year"
	}
	return "one in " + span(plan.Year/plan.Hours(perYear))
}

// alternatives words sets of one size, which are distinct and each in the order of the nodes.
func alternatives(sets [][]string) string {
	const shown = 6
	var all, each []string
	for _, set := range sets {
		for _, name := range set {
			if !slices.Contains(all, name) {
				all = append(all, name)
			}
		}
		each = append(each, strings.Join(set, " + "))
	}
	size := len(sets[0])
	switch {
	case size > 1 && len(sets) > 1 && math.Abs(combin.GeneralizedBinomial(float64(len(all)), float64(size))-float64(len(sets))) < 0.5:
		return fmt.Sprintf("any %d of %s", size, strings.Join(all, ", "))
	case size > 1 && len(sets) > shown+1:
		each = append(each[:shown], fmt.Sprintf("%d more sets of %d", len(sets)-shown, size))
	}
	return report.List(each, "or")
}

// table aligns rows, and leaves out each column that has nothing under its heading.
func table(rows [][]string) string {
	kept := make([][]string, len(rows))
	for r, row := range rows {
		for i, cell := range row {
			if slices.ContainsFunc(rows[1:], func(other []string) bool { return i < len(other) && other[i] != "" }) {
				kept[r] = append(kept[r], cmp.Or(cell, "-"))
			}
		}
	}
	return report.Table(kept)
}
