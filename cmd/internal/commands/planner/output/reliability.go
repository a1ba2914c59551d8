package output

import (
	"fmt"

	"votefs/cmd/internal/report"
	"votefs/replica/plan"
)

type reliabilityJSON struct {
	Reliability float64     `json:"reliability"`
	Risk        float64     `json:"outage_chance"`
	MTTFSeconds *float64    `json:"mttf_seconds"`
	Method      plan.Method `json:"reliability_method"`
	Histories   int         `json:"histories,omitempty"`
}

func reliabilityFigures(r *plan.Reliability) *reliabilityJSON {
	if r == nil {
		return nil
	}
	j := &reliabilityJSON{Reliability: 1 - r.Risk, Risk: r.Risk, Method: r.Method, Histories: r.Histories}
	if r.MTTF > 0 {
		j.MTTFSeconds = new(float64(r.MTTF) * 3600)
	}
	return j
}

func reliability(r *plan.Reliability) string {
	text := fmt.Sprintf("From a moment when all nodes are up, the chance of no outage of writes in %s is %s.\n", span(r.Over), percent(r.Risk))
	if r.MTTF > 0 {
		text += fmt.Sprintf("The first comes after %s on average.\n", span(r.MTTF))
	}
	if r.Method == plan.Simulation {
		text += fmt.Sprintf("That is from %s of that time, so it says nothing of smaller risks than one in as many.\n", report.Count(r.Histories, "simulation"))
	}
	return text
}
