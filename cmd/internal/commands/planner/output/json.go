package output

import (
	"encoding/json"

	"votefs/cmd/internal/layout"
	"votefs/replica/plan"
	"votefs/replica/quorum"
	"votefs/store/record"
)

type answerJSON struct {
	figuresJSON
	rulesJSON
	*reliabilityJSON
	Seed       uint64            `json:"seed"`
	Copies     int               `json:"copies"`
	Witnesses  int               `json:"witnesses"`
	Weak       int               `json:"weak"`
	ReadCuts   cutsJSON          `json:"read_cuts"`
	WriteCuts  cutsJSON          `json:"write_cuts"`
	IfTrusted  *figuresJSON      `json:"if_trusted,omitempty"`
	Compare    []alternativeJSON `json:"compare,omitempty"`
	Suggestion *suggestionJSON   `json:"suggestion,omitempty"`
	Notes      []string          `json:"notes"`
}

type rulesJSON struct {
	Rules    string `json:"rules"`
	Protocol string `json:"protocol"`
}

type figuresJSON struct {
	ReadUnavailability  float64     `json:"read_unavailability"`
	WriteUnavailability float64     `json:"write_unavailability"`
	Method              plan.Method `json:"method"`
	States              int         `json:"states,omitempty"`
	SimulatedYears      float64     `json:"simulated_years,omitempty"`
	Read                serviceJSON `json:"read"`
	Write               serviceJSON `json:"write"`
}

type serviceJSON struct {
	Availability    float64  `json:"availability"`
	DowntimeHours   float64  `json:"downtime_hours_per_year"`
	OutagesPerYear  float64  `json:"outages_per_year"`
	MeanOutageHours float64  `json:"mean_outage_hours"`
	LatencyMs       float64  `json:"latency_ms,omitempty"`
	AllUpLatencyMs  float64  `json:"all_up_latency_ms,omitempty"`
	Margin          *float64 `json:"margin,omitempty"`
	OutagesSeen     *int     `json:"outages_seen,omitempty"`
}

type cutsJSON struct {
	Sets     [][]string `json:"sets"`
	Searched int        `json:"searched_up_to,omitempty"`
	InTurn   []string   `json:"in_turn,omitempty"`
}

type alternativeJSON struct {
	rulesJSON
	*figuresJSON
	Refusal string `json:"refusal,omitempty"`
}

type suggestionJSON struct {
	Command    string `json:"command"`
	Tried      int    `json:"tried"`
	Exhaustive bool   `json:"exhaustive"`
}

// MarshalJSON gives the fields that docs/guide/plan.md lists.
func (a Answer) MarshalJSON() ([]byte, error) {
	cuts := func(c plan.Cuts) cutsJSON { return cutsJSON{append([][]string{}, c.Sets...), c.Searched, c.InTurn} }
	j := answerJSON{
		figuresJSON: *figures(a.Result), rulesJSON: rules(a.Rules), Seed: a.Seed,
		ReadCuts: cuts(a.ReadCuts), WriteCuts: cuts(a.WriteCuts), Notes: a.notes(),
		reliabilityJSON: reliabilityFigures(a.Reliability),
	}
	j.Copies, j.Witnesses, j.Weak = storage(a.Rules)
	if a.IfTrusted != nil {
		j.IfTrusted = figures(*a.IfTrusted)
	}
	for _, other := range a.Alternatives {
		row := alternativeJSON{rulesJSON: rules(other.Rules)}
		if other.Refusal != nil {
			row.Refusal = other.Refusal.Error()
		} else {
			row.figuresJSON = figures(other.Result)
		}
		j.Compare = append(j.Compare, row)
	}
	if a.Advice != nil {
		j.Suggestion = &suggestionJSON{a.Advice.command(), a.Advice.Tried, a.Advice.Exhaustive}
	}
	return json.Marshal(j)
}

func rules(r *record.Rules) rulesJSON { return rulesJSON{layout.Format(r), quorum.Name(r.Protocol)} }

func figures(r plan.Result) *figuresJSON {
	service := func(s plan.Availability) serviceJSON {
		j := serviceJSON{
			Availability: 1 - s.Unavailability, DowntimeHours: s.Unavailability * float64(plan.Year),
			OutagesPerYear: s.OutagesPerYear, MeanOutageHours: float64(s.MeanOutage),
			LatencyMs: s.LatencyMs, AllUpLatencyMs: s.AllUpLatencyMs,
		}
		if r.Method == plan.Simulation {
			j.Margin, j.OutagesSeen = &s.Margin, &s.OutagesSeen
		}
		return j
	}
	return &figuresJSON{r.Read.Unavailability, r.Write.Unavailability, r.Method, r.States, r.Years, service(r.Read), service(r.Write)}
}
