package output

import (
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"votefs/cmd/internal/layout"
	"votefs/cmd/internal/report"
	"votefs/replica/plan"
	"votefs/replica/quorum"
)

// A simulation that saw fewer outages than this has no confidence interval worth the name.
const fewOutages = 30

// Text words the answer.
func (a Answer) Text() string {
	parts := []string{"Rules: " + layout.Format(a.Rules) + "\n", a.nodes()}
	if segments := a.Network(); len(segments) > 1 || a.uses(quorum.UsesProofs) {
		parts = append(parts, a.segments(segments))
	}
	parts = append(parts, services(a.Result)+a.method(a.Result)+"\n", a.cuts()+a.storage())
	if a.Reliability != nil {
		parts = append(parts, reliability(a.Reliability))
	}
	if a.Alternatives != nil {
		parts = append(parts, a.comparison())
	}
	if notes := a.notes(); len(notes) > 0 {
		parts = append(parts, strings.Join(notes, "\n")+"\n")
	}
	if a.Advice != nil {
		parts = append(parts, a.advice())
	}
	return strings.Join(parts, "\n")
}

func (a Answer) nodes() string {
	rows := [][]string{{"NODE", "SEGMENT", "KIND", "VOTES", "FAILS EVERY", "MEAN REPAIR", "DOWN", "MAINTENANCE", "LATENCY"}}
	for _, n := range a.Nodes {
		kind, votes := "", ""
		if m := a.Rules.Member(n.Name); m != nil {
			kind, votes = "copy", strconv.Itoa(int(m.Votes))
			if m.Witness {
				kind = "witness"
			} else if m.Votes == 0 {
				kind = "weak"
			}
		} else if n.Router {
			kind = "router"
		}
		fails, repair, down, maintenance, latency := "never", "", "", "", ""
		if mean := n.Repair.Average(); n.MTTF > 0 {
			fails, repair, down = span(n.MTTF), span(mean), round(100*float64(mean/(mean+n.MTTF)), 3)+"%"
		}
		if m := n.Maintenance; m.Every > 0 {
			maintenance = span(m.Lasts) + " in " + span(m.Every)
		}
		if n.LatencyMs > 0 {
			latency = round(n.LatencyMs, 4) + " ms"
		}
		rows = append(rows, []string{n.Name, n.Segment, kind, votes, fails, repair, down, maintenance, latency})
	}
	return table(rows)
}

func (a Answer) segments(segments []plan.SegmentSpec) string {
	rows := [][]string{{"SEGMENT", "GATEWAYS", "PROOF", "GRANTORS"}}
	for _, g := range segments {
		row := []string{g.Name, strings.Join(g.Gateways, ", "), "", ""}
		if a.uses(quorum.UsesProofs) {
			row[2], row[3] = string(g.Proof), strings.Join(g.Grantors, ", ")
		}
		rows = append(rows, row)
	}
	return table(rows)
}

func services(r plan.Result) string {
	row := func(name string, s plan.Availability) []string {
		latency := ""
		if s.LatencyMs > 0 {
			latency = fmt.Sprintf("%s ms (%s with all up)", round(s.LatencyMs, 4), round(s.AllUpLatencyMs, 4))
		}
		if unseen(r, s) {
			return []string{name, "", "", downtime(r, s), "none seen", "", latency}
		}
		mean := ""
		if s.MeanOutage > 0 {
			mean = span(s.MeanOutage)
		}
		return []string{name, percent(s.Unavailability), unavailability(r, s), downtime(r, s), frequency(s.OutagesPerYear), mean, latency}
	}
	return table([][]string{
		{"SERVICE", "AVAILABLE", "UNAVAILABILITY", "DOWNTIME A YEAR", "OUTAGES", "MEAN OUTAGE", "MEAN LATENCY"},
		row("reads", r.Read), row("writes", r.Write),
	})
}

func unseen(r plan.Result, s plan.Availability) bool {
	return r.Method == plan.Simulation && s.Unavailability == 0
}

func unavailability(r plan.Result, s plan.Availability) string {
	switch {
	case unseen(r, s):
		return ""
	case r.Method != plan.Simulation:
		return fmt.Sprintf("%.3e", s.Unavailability)
	case s.OutagesSeen < fewOutages:
		return fmt.Sprintf("%.0e (%s)", s.Unavailability, report.Count(s.OutagesSeen, "outage"))
	}
	return fmt.Sprintf("%.3e ± %s%%", s.Unavailability, round(100*s.Margin/s.Unavailability, 2))
}

func downtime(r plan.Result, s plan.Availability) string {
	if unseen(r, s) {
		return "none seen"
	}
	return span(plan.Hours(s.Unavailability) * plan.Year)
}

func (a Answer) method(r plan.Result) string {
	switch r.Method {
	case plan.Enumeration:
		return fmt.Sprintf("Exact, from %s of failures.", report.Count(r.States, "combination"))
	case plan.Chain:
		return fmt.Sprintf("Exact, from a Markov chain of %s.", report.Count(r.States, "state"))
	}
	text := fmt.Sprintf("Simulated for %s with seed %d; ± is the 95%% confidence interval.", span(plan.Hours(r.Years)*plan.Year), a.Seed)
	if min(r.Read.OutagesSeen, r.Write.OutagesSeen) < fewOutages {
		text += "\nThat saw too few outages to measure them well. Raise --years for more."
	}
	return text
}

func (a Answer) cuts() string {
	if reflect.DeepEqual(a.ReadCuts, a.WriteCuts) {
		return cuts("Reads and writes", a.ReadCuts)
	}
	return cuts("Reads", a.ReadCuts) + cuts("Writes", a.WriteCuts)
}

func cuts(service string, c plan.Cuts) string {
	const sizesShown = 2
	var ways []string
	rest := c.Sets
	for len(rest) > 0 && len(ways) < sizesShown {
		end := slices.IndexFunc(rest, func(set []string) bool { return len(set) > len(rest[0]) })
		if end < 0 {
			end = len(rest)
		}
		ways, rest = append(ways, alternatives(rest[:end])), rest[end:]
	}
	if len(rest) > 0 {
		ways = append(ways, report.Count(len(rest), "larger set"))
	}
	text := fmt.Sprintf("%s stop on losing %s.", service, strings.Join(ways, "; or "))
	if len(ways) == 0 {
		text = service + " survive the loss of every node that can fail."
	} else if c.Searched > 0 && len(c.Sets[0]) > c.Searched {
		text += fmt.Sprintf("\n  They survive any %s at once. Larger sets are too many to try them all.", report.Count(c.Searched, "failure"))
	}
	if len(c.Sets) > 0 && len(c.InTurn) > 0 && len(c.InTurn) != len(c.Sets[0]) {
		text += fmt.Sprintf("\n  Failing one at a time, it takes %d, such as %s in that order.", len(c.InTurn), strings.Join(c.InTurn, ", "))
	}
	return text + "\n"
}

func (a Answer) storage() string {
	copies, witnesses, weak := storage(a.Rules)
	holders := report.Count(copies, "copy")
	if weak > 0 {
		holders += " and " + report.Count(weak, "weak representative")
	}
	text := fmt.Sprintf("Storage is %d× the data, in %s", copies+weak, holders)
	if witnesses > 0 {
		text += ", plus the metadata in " + report.Count(witnesses, "witness")
	}
	return text + ".\n"
}

func (a Answer) comparison() string {
	rows := [][]string{{"PROTOCOL", "R", "W", "READ UNAVAILABILITY", "A YEAR", "WRITE UNAVAILABILITY", "A YEAR", "METHOD"}}
	refusals := ""
	for _, other := range a.Alternatives {
		name, result := quorum.Name(other.Rules.Protocol), other.Result
		if other.Refusal != nil {
			refusals += fmt.Sprintf("Not %s: %v.\n", name, other.Refusal)
			continue
		}
		r, w, method := "", "", "exact"
		if !quorum.HasBlock(other.Rules) {
			r, w = fmt.Sprint(other.Rules.R), fmt.Sprint(other.Rules.W)
		}
		if result.Method == plan.Simulation {
			method = "simulated " + span(plan.Hours(result.Years)*plan.Year)
		}
		rows = append(rows, []string{
			name, r, w, unavailability(result, result.Read), downtime(result, result.Read),
			unavailability(result, result.Write), downtime(result, result.Write), method,
		})
	}
	return table(rows) + refusals
}

func (a Answer) advice() string {
	extent := "the most promising"
	if a.Advice.Exhaustive {
		extent = fmt.Sprintf("all with up to %d votes a node", plan.MaxSearchVotes)
	}
	text := fmt.Sprintf("For %s%% reads, these rules are the best of %s tried (%s).\n", round(100*a.ReadShare, 3), report.Count(a.Advice.Tried, "layout"), extent)
	if former := a.Advice.FormerResult; a.Advice.Former != nil {
		text += fmt.Sprintf("Under %s, downtime a year is %s for reads and %s for writes.\n",
			layout.Format(a.Advice.Former), downtime(former, former.Read), downtime(former, former.Write))
	}
	return text + "\n    " + a.Advice.command() + "\n"
}
