package plan

import (
	"math"
	"testing"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// scenario has nodes a, b, c... with these votes on one segment. The unit of time is the mean repair.
func scenario(protocol record.Protocol, rho float64, r, w uint32, votes ...uint32) Scenario {
	s := Scenario{Rules: &record.Rules{Protocol: protocol, R: r, W: w}}
	for i, v := range votes {
		name := string(rune('a' + i))
		s.Rules.Members = append(s.Rules.Members, &record.Member{Node: name, Votes: v})
		s.Nodes = append(s.Nodes, machine(name, rho))
	}
	return s
}

func machine(name string, rho float64) Site {
	return Site{Name: name, Segment: "lan", MTTF: Hours(1 / rho), Repair: Repair{Mean: 1}}
}

func withProof(s Scenario, proof quorum.ProofKind) Scenario {
	s.Segments = []SegmentSpec{{Name: "lan", Proof: proof}}
	return s
}

func solve(t *testing.T, s Scenario, o Options) Result {
	t.Helper()
	result, err := Solve(t.Context(), s, o)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s is %.12g, want %.12g", what, got, want)
	}
}

func TestWeightedVotingTable(t *testing.T) {
	const p = 0.01
	for _, c := range []struct {
		votes                    []uint32
		r, w                     uint32
		ms                       []float64
		readMs, writeMs          float64
		readBlocks, writesBlocks float64
	}{
		{[]uint32{1, 0, 0}, 1, 1, []float64{75, 65, 65}, 65, 75, p, p},
		{[]uint32{2, 1, 1}, 2, 3, []float64{75, 100, 750}, 75, 100, p * (1 - (1-p)*(1-p)), p + (1-p)*p*p},
		{[]uint32{1, 1, 1}, 1, 3, []float64{75, 750, 750}, 75, 750, p * p * p, 1 - power(1-p, 3)},
	} {
		s := scenario(record.Protocol_WEIGHTED, p/(1-p), c.r, c.w, c.votes...)
		for i, ms := range c.ms {
			s.Nodes[i].LatencyMs = ms
		}
		got := solve(t, s, Options{})
		near(t, "read latency", got.Read.AllUpLatencyMs, c.readMs, 0)
		near(t, "write latency", got.Write.AllUpLatencyMs, c.writeMs, 0)
		near(t, "read blocking", got.Read.Unavailability, c.readBlocks, 1e-15)
		near(t, "write blocking", got.Write.Unavailability, c.writesBlocks, 1e-15)
	}
}

// closedForms are the availabilities printed in witnesses 4.2 and ghosts 3 and 4.
var closedForms = map[string]func(rho, psi float64) (s Scenario, read, write float64){
	"three copies": func(rho, _ float64) (Scenario, float64, float64) {
		a := (1 + 3*rho) / power(1+rho, 3)
		return scenario(record.Protocol_WEIGHTED, rho, 2, 2, 1, 1, 1), a, a
	},
	"two copies and a witness": func(rho, psi float64) (Scenario, float64, float64) {
		s := witnessed(rho)
		s.AccessEvery = Hours(1 / psi)
		a := witnessBound(rho) + 2*poly(rho, 0, 0, 9, 15, 9, 2)/(3*power(1+rho, 5)*poly(rho, 6*psi+6, 3*psi+6, 2))
		return s, a, a
	},
	"a witness under constant writes": func(rho, _ float64) (Scenario, float64, float64) {
		return witnessed(rho), witnessBound(rho), witnessBound(rho)
	},
	"ghosts on one segment": func(rho, psi float64) (Scenario, float64, float64) {
		s := withProof(scenario(record.Protocol_GHOSTS, rho, 1, 2, 1, 1), quorum.ProofTrusted)
		s.ProofTime = Hours(1 / psi)
		cube := power(1+rho, 3)
		return s, (1 + 3*rho) / cube, poly(rho, 1+psi, 3+3*psi, 2) / (cube * (1 + psi + 2*rho))
	},
	"ghosts on two segments": func(rho, psi float64) (Scenario, float64, float64) {
		s := scenario(record.Protocol_GHOSTS, rho, 1, 2, 1, 1)
		s.ProofTime, s.Nodes[1].Segment = Hours(1/psi), "far"
		gateway := machine("gateway", rho)
		gateway.Router = true
		// The paper assumes that a ghost always has a node to run on.
		s.Nodes = append(s.Nodes, gateway, Site{Name: "host", Segment: "lan"}, Site{Name: "far host", Segment: "far"})
		s.Segments = []SegmentSpec{
			{Name: "lan", Proof: quorum.ProofTrusted},
			{Name: "far", Proof: quorum.ProofTrusted, Gateways: []string{"gateway"}},
		}
		read := poly(rho, 2, 11, 18) / (power(1+rho, 2) * (1 + 2*rho) * poly(rho, 2, 3, 2))
		write := poly(psi, (2*rho+1)*poly(rho, 4, 12, 13, 6), (2*rho+1)*poly(rho, 6, 15, 7), poly(rho, 2, 7, 4)) /
			((psi + 3*rho + 2) * (psi + 2*rho + 1) * poly(rho, 2, 3, 2) * power(1+rho, 3))
		return s, read, write
	},
	"dynamic ghosts": func(rho, psi float64) (Scenario, float64, float64) {
		s := withProof(scenario(record.Protocol_DYNAMIC_GHOSTS, rho, 0, 0, 1, 1), quorum.ProofTrusted)
		s.ProofTime = Hours(1 / psi)
		cube := power(1+rho, 3)
		read := (poly(rho, 1, 4, 3) + psi*poly(rho, 1, 3, 1)) / ((1 + rho + psi) * cube)
		return s, read, poly(rho, 1, 3, 1)/cube - rho*(2+rho)/((1+rho+psi)*power(1+rho, 2))
	},
	"dynamic ghosts without a proof": func(rho, _ float64) (Scenario, float64, float64) {
		return scenario(record.Protocol_DYNAMIC_GHOSTS, rho, 0, 0, 1, 1), (1 + 3*rho) / power(1+rho, 3), 1 / power(1+rho, 2)
	},
	"two copies ranked": func(rho, _ float64) (Scenario, float64, float64) {
		return scenario(record.Protocol_DYNAMIC, rho, 0, 0, 1, 1), 1 / (1 + rho), 1 / (1 + rho)
	},
}

func witnessed(rho float64) Scenario {
	s := scenario(record.Protocol_WEIGHTED, rho, 2, 2, 1, 1, 1)
	s.Rules.Members[2].Witness = true
	return s
}

func witnessBound(rho float64) float64 { return poly(rho, 3, 15, 18, 7) / (3 * power(1+rho, 5)) }

func power(x float64, n int) float64 { return math.Pow(x, float64(n)) }

// poly takes the constant term first.
func poly(x float64, coefficients ...float64) (sum float64) {
	for i, c := range coefficients {
		sum += c * power(x, i)
	}
	return sum
}

func TestClosedForms(t *testing.T) {
	for name, form := range closedForms {
		t.Run(name, func(t *testing.T) {
			for _, rho := range []float64{0.0001, 0.01, 0.05, 0.1, 0.2, 1} {
				for _, psi := range []float64{0.1, 1, 10, 1000, 1e6} {
					s, read, write := form(rho, psi)
					got := solve(t, s, Options{})
					near(t, "read availability", 1-got.Read.Unavailability, read, 1e-11)
					near(t, "write availability", 1-got.Write.Unavailability, write, 1e-11)
					if t.Failed() {
						t.Fatalf("at rho = %g and psi = %g, by %s", rho, psi, got.Method)
					}
				}
			}
		})
	}
}

func TestSimulationAgreesWithClosedForms(t *testing.T) {
	for name, form := range closedForms {
		t.Run(name, func(t *testing.T) {
			s, read, write := form(0.1, 10)
			exact, got := solve(t, s, Options{}), solve(t, s, Options{Simulate: true, Years: 30})
			near(t, "read availability", 1-got.Read.Unavailability, read, 2*got.Read.Margin)
			near(t, "write availability", 1-got.Write.Unavailability, write, 2*got.Write.Margin)
			near(t, "the margin", got.Write.Margin/got.Write.Unavailability, 0.03, 0.029)
			near(t, "the mean outage", float64(got.Write.MeanOutage/exact.Write.MeanOutage), 1, 0.05)
		})
	}
}
