package plan

import (
	"cmp"
	"slices"

	"votefs/replica/quorum"
)

// The two services, as indices.
const (
	reads = iota
	writes
)

// outcome is what a state offers for each service.
type outcome struct {
	available [2]bool
	latencyMs [2]float64
}

func (m *model) outcome(s state) (o outcome) {
	offer := func(service int, latencyMs func(siteView) float64, v siteView) {
		if m.timed {
			if ms := latencyMs(v); !o.available[service] || ms < o.latencyMs[service] {
				o.latencyMs[service] = ms
			}
		}
		o.available[service] = true
	}
	for _, v := range m.views(s) {
		read, write := m.can(v)
		if read {
			offer(reads, m.readMs, v)
		}
		if write {
			offer(writes, m.writeMs, v)
		}
	}
	return o
}

// readMs is the latency of the fastest representative with the data, weak ones included.
func (m *model) readMs(v siteView) float64 {
	holders := v.present & (only(len(m.Rules.Members)) - 1) &^ m.witnesses &^ v.obsolete
	return slices.Min(m.latencies(holders))
}

// writeMs is the time until the votes that have come in are a write quorum. A witness is asked only
// after every copy has answered.
func (m *model) writeMs(v siteView) float64 {
	slowestCopy := slices.Max(m.latencies(v.present & m.copies))
	arrival := func(i int) float64 {
		if m.witnesses.has(i) {
			return slowestCopy + m.Nodes[i].LatencyMs
		}
		return m.Nodes[i].LatencyMs
	}
	waiting := slices.SortedFunc((v.present & m.voters).all(), func(a, b int) int { return cmp.Compare(arrival(a), arrival(b)) })
	rules, last := m.rules(v.excluded), waiting[len(waiting)-1]
	v.present = 0
	for _, i := range waiting {
		m.work++
		v.present |= only(i)
		if quorum.Writes(rules, v.roll(rules)) {
			return arrival(i)
		}
	}
	return arrival(last)
}

func (m *model) latencies(nodes set) (ms []float64) {
	for i := range nodes.all() {
		ms = append(ms, m.Nodes[i].LatencyMs)
	}
	return ms
}

// tally sums outcomes over time. The exact methods fill it with one average hour.
type tally struct {
	hours     float64
	downHours [2]float64
	outages   [2]float64
	msHours   [2]float64 // latency, integrated over the time available
}

func (t *tally) stay(o outcome, hours float64) {
	t.hours += hours
	for service, available := range o.available {
		if available {
			t.msHours[service] += hours * o.latencyMs[service]
		} else {
			t.downHours[service] += hours
		}
	}
}

func (t *tally) move(from, to outcome, times float64) {
	for service := range from.available {
		if from.available[service] && !to.available[service] {
			t.outages[service] += times
		}
	}
}

func (t *tally) add(other tally) {
	t.hours += other.hours
	for service := range t.outages {
		t.downHours[service] += other.downHours[service]
		t.outages[service] += other.outages[service]
		t.msHours[service] += other.msHours[service]
	}
}
