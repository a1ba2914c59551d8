package plan

import (
	"context"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"
)

const (
	batches     = 30
	maxVertices = 100_000 // kept between events, which bounds memory
	// An event between known states takes about a microsecond divided by this, for each node.
	nodeEventsPerWork = 50
	never             = Hours(math.MaxFloat64)
)

// simulation is one history of failures, repairs and maintenance.
type simulation struct {
	*graph
	random *rand.Rand
	now    Hours
	here   *vertex
	clocks []clock
	events int
}

// clock is one node's next failure or repair, and the next start or end of its maintenance.
type clock struct {
	failed, serviced bool
	fault, service   Hours
}

func newSimulation(g *graph, seed uint64) *simulation {
	s := &simulation{graph: g, random: rand.New(rand.NewPCG(seed, 0)), here: g.at(state{})}
	for _, n := range g.Nodes {
		c := clock{fault: s.uptime(n), service: never}
		if n.Maintenance.Every > 0 {
			c.service = n.Maintenance.First
		}
		s.clocks = append(s.clocks, c)
	}
	return s
}

func (s *simulation) exponential(mean Hours) Hours { return mean * Hours(s.random.ExpFloat64()) }

func (s *simulation) uptime(n Site) Hours {
	if n.MTTF == 0 {
		return never
	}
	return s.exponential(n.MTTF)
}

func (s *simulation) downtime(r Repair) Hours {
	if s.random.Float64() < r.RestartShare {
		return r.Restart
	}
	return r.Fixed + s.exponential(r.Mean)
}

// step advances to the next event, or to the end if that comes first.
func (s *simulation) step(t *tally, end Hours) {
	at, node := end, -1
	for i := range s.clocks {
		if due := min(s.clocks[i].fault, s.clocks[i].service); due < at {
			at, node = due, i
		}
	}
	var fleeting *event
	pending := s.pending(s.here)
	for i, e := range pending {
		if rate := s.rate(s.here.state, e); rate > 0 {
			if due := s.now + s.exponential(Hours(1/rate)); due < at {
				at, fleeting = due, &pending[i]
			}
		}
	}
	from := s.here
	t.stay(from.outcome, float64(at-s.now))
	s.now = at
	s.events++
	if fleeting != nil {
		s.here = s.after(from, *fleeting)
	} else if node >= 0 {
		s.ring(node)
	}
	t.move(from.outcome, s.here.outcome, 1)
	if len(s.vertices) > maxVertices {
		clear(s.vertices)
		clear(s.blocks)
		s.here = s.at(s.here.state)
	}
}

// ring handles a node's clock. The node is down while it has failed or is being serviced.
func (s *simulation) ring(i int) {
	c, n, e := &s.clocks[i], &s.Nodes[i], event{toggle, i}
	switch {
	case c.fault <= c.service && c.failed:
		c.failed, c.fault = false, s.now+s.uptime(*n)
	case c.fault <= c.service:
		c.failed, c.fault = true, s.now+s.downtime(n.Repair)
	case c.serviced:
		c.serviced, c.service = false, s.now+n.Maintenance.Every-n.Maintenance.Lasts
	default:
		c.serviced, c.service = true, s.now+n.Maintenance.Lasts
		if !n.Maintenance.Abrupt {
			e.kind = stop
		}
	}
	if (c.failed || c.serviced) != s.here.down.has(i) {
		s.here = s.after(s.here, e)
	}
}

// rewind makes now the origin of time, lest short outages be rounded away late in a long history.
func (s *simulation) rewind() {
	for i := range s.clocks {
		s.clocks[i].fault -= s.now
		s.clocks[i].service -= s.now
	}
	s.now = 0
}

func (s *simulation) spent() int { return s.work + s.events*(4+len(s.Nodes))/nodeEventsPerWork }

// batch runs for a length of time or, if that is 0, until the work has been done.
func (s *simulation) batch(ctx context.Context, length Hours, work int) (t tally, err error) {
	end, limit := never, s.spent()+work
	if length > 0 {
		end, limit = s.now+length, math.MaxInt
	}
	for s.now < end && s.spent() < limit {
		if s.events%1024 == 0 && ctx.Err() != nil {
			return t, ctx.Err()
		}
		if s.now > Year {
			end -= s.now
			s.rewind()
		}
		s.step(&t, end)
	}
	return t, nil
}

// simulate estimates by batch means. It returns the half-widths of 95% confidence intervals for the
// unavailabilities too.
func (g *graph) simulate(ctx context.Context, o Options, budget int) (total tally, margins [2]float64, err error) {
	s := newSimulation(g, o.Seed)
	tallies := make([]tally, 1+batches)
	for i := range tallies {
		tallies[i], err = s.batch(ctx, Hours(o.Years)*Year/batches, budget/batches)
		if err != nil {
			return total, margins, err
		}
		o.report(float64(i+1) / float64(len(tallies)))
	}
	tallies = tallies[1:] // the first began with everything up
	for _, t := range tallies {
		total.add(t)
	}
	quantile := distuv.StudentsT{Sigma: 1, Nu: batches - 1}.Quantile(0.975)
	for service := range margins {
		// Batches may differ in length, so this is the error of a ratio.
		residuals := make([]float64, batches)
		for i, t := range tallies {
			residuals[i] = t.downHours[service] - t.hours*total.downHours[service]/total.hours
		}
		margins[service] = quantile * stat.StdDev(residuals, nil) * math.Sqrt(batches) / total.hours
	}
	return total, margins, nil
}
