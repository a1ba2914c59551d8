package planner

import (
	"encoding/json"
	"math"
	"testing"
)

func rely(t *testing.T, args string) (reliability, risk, mttfHours float64) {
	t.Helper()
	var f struct {
		Reliability float64
		Risk        float64 `json:"outage_chance"`
		MTTF        float64 `json:"mttf_seconds"`
	}
	if err := json.Unmarshal([]byte(text(t, args+" --json")), &f); err != nil {
		t.Fatal(err)
	}
	return f.Reliability, f.Risk, f.MTTF / 3600
}

func near(got, want, share float64) bool { return math.Abs(got/want-1) < share }

func TestReliability(t *testing.T) {
	const rates, three, λ, μ, hours = " --mttf 100h --mttr 10h --over 200h", "--votes a=1,b=1,c=1", 0.01, 0.1, 200
	// Two of three: the chain has the states "all up" and "one down", and decays at these two rates.
	root := math.Sqrt(λ*λ + 10*λ*μ + μ*μ)
	slow, fast := (5*λ+μ-root)/2, (5*λ+μ+root)/2
	twoOfThree := [2]float64{(fast*math.Exp(-slow*hours) - slow*math.Exp(-fast*hours)) / root, (5*λ + μ) / (6 * λ * λ)}
	for args, want := range map[string][2]float64{
		"--votes a=1":          {math.Exp(-λ * hours), 1 / λ},
		three + " -r 1 -w 3":   {math.Exp(-3 * λ * hours), 1 / (3 * λ)},
		three:                  twoOfThree,
		three + " --witness c": twoOfThree,
	} {
		if got, _, mttf := rely(t, args+rates); !near(got, want[0], 1e-9) || !near(mttf, want[1], 1e-9) {
			t.Errorf("%s gives %v and %v hours, want %v", args, got, mttf, want)
		}
	}

	// The paper's theorem: a witness is as good as a copy, for as long as there has been no outage.
	const five = "--votes a=2,b=1,c=1,d=1,e=2" + rates
	copies, _, _ := rely(t, five)
	if witnessed, _, _ := rely(t, five+" --witness c,d"); !near(witnessed, copies, 1e-9) {
		t.Errorf("five copies give %v, and three with two witnesses %v", copies, witnessed)
	}

	for _, args := range []string{three, three + " --protocol dynamic", "--votes a=1,b=1 --protocol dynamic-ghosts --proof trusted --proof-time 1h"} {
		_, risk, mttf := rely(t, args+rates)
		if _, seen, mean := rely(t, args+rates+" --simulate --years 1"); !near(seen, risk, 0.05) || !near(mean, mttf, 0.05) {
			t.Errorf("%s gives %v and %v hours, and its simulation %v and %v", args, risk, mttf, seen, mean)
		}
	}

	// A risk far below the rounding of 1 is still right: a year over the mean time to an outage.
	if _, risk, mttf := rely(t, "--votes a=1,b=1,c=1,d=1,e=1 --mttf 1000y --mttr 1s --over 8760h"); !near(risk, 8760/mttf, 1e-3) || risk > 1e-18 {
		t.Errorf("the risk is %v, with an outage every %v hours", risk, mttf)
	}
	for _, over := range []string{"0s", "soon", "5"} {
		if _, err := try(three + " --over " + over); err == nil {
			t.Errorf("--over %s was taken", over)
		}
	}
}
