package quorum

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"votefs/store/record"
)

func rulesOf(r, w uint32, votes ...uint32) *record.Rules {
	rules := &record.Rules{R: r, W: w}
	for i, v := range votes {
		rules.Members = append(rules.Members, &record.Member{Node: fmt.Sprint(i), Disk: uint64(i), Votes: v})
	}
	return rules
}

func subset(bits int) Set {
	return func(m *record.Member) Presence { return Awake * Presence(bits>>m.Disk&1) }
}

func TestAcceptedRulesHaveQuorumsThatMeet(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	accepted := 0
	for range 5000 {
		votes := make([]uint32, 1+rng.IntN(5))
		for i := range votes {
			votes[i] = rng.Uint32N(4)
		}
		rules := rulesOf(rng.Uint32N(10), rng.Uint32N(10), votes...)
		if Check(rules) != nil {
			continue
		}
		accepted++
		all := 1<<len(votes) - 1
		if !Elects(rules, subset(all)) {
			t.Fatalf("%v has no quorum at all", rules)
		}
		for set := range all + 1 {
			if rest := subset(all &^ set); Writes(rules, subset(set)) && (Reads(rules, rest) || Writes(rules, rest)) {
				t.Fatalf("under %v, the write quorum %b misses another quorum", rules, set)
			}
		}

		values := make([]uint64, len(votes))
		for i := range values {
			values[i] = rng.Uint64N(6)
		}
		var want uint64
		for set := range all + 1 {
			least := uint64(1 << 60)
			for i, v := range values {
				if set>>i&1 == 1 {
					least = min(least, v)
				}
			}
			if Writes(rules, subset(set)) {
				want = max(want, least)
			}
		}
		if got := Reach(rules, func(m *record.Member) Mark[uint64] { return Mark[uint64]{Value: values[m.Disk], Presence: Awake} }); got != want {
			t.Fatalf("under %v, %v reach %d, not %d", rules, values, want, got)
		}
	}
	if accepted < 200 {
		t.Fatalf("only %d sets of rules were accepted", accepted)
	}
}

// The three examples of weighted voting 3.2, with each representative down one time in a hundred.
func TestBlockingProbabilitiesOfThePaper(t *testing.T) {
	for _, c := range []struct {
		rules       *record.Rules
		read, write string
	}{
		{rulesOf(1, 1, 1, 0, 0), "1.0e-02", "1.0e-02"},
		{rulesOf(2, 3, 2, 1, 1), "2.0e-04", "1.0e-02"},
		{rulesOf(1, 3, 1, 1, 1), "1.0e-06", "3.0e-02"},
	} {
		blocked := func(is func(*record.Rules, Set) bool) string {
			sum := 0.0
			for up := range 8 {
				p := 1.0
				for i := range 3 {
					p *= []float64{0.01, 0.99}[up>>i&1]
				}
				if !is(c.rules, subset(up)) {
					sum += p
				}
			}
			return fmt.Sprintf("%.1e", sum)
		}
		if err := Check(c.rules); err != nil || blocked(Reads) != c.read || blocked(Writes) != c.write {
			t.Errorf("%v: reads blocked %s, writes blocked %s, %v", c.rules, blocked(Reads), blocked(Writes), err)
		}
	}
}

func TestRefusalsNameTheWayOut(t *testing.T) {
	twice := rulesOf(2, 2, 1, 1)
	twice.Members[1].Node = "0"
	witnesses := func(rules *record.Rules, n int) *record.Rules {
		for _, m := range rules.Members[len(rules.Members)-n:] {
			m.Witness = true
		}
		return rules
	}
	dynamic, demanding := rulesOf(2, 2, 1, 1, 1), witnesses(rulesOf(2, 2, 1, 1, 1), 1)
	dynamic.Protocol, demanding.MinCopies = record.Protocol_DYNAMIC, 3
	for want, rules := range map[string]*record.Rules{
		"use r = 2":              rulesOf(1, 2, 1, 1, 1),
		"use w = 3":              rulesOf(3, 2, 1, 1, 1, 1),
		"only 3 votes":           rulesOf(1, 4, 1, 1, 1),
		"give one a vote":        rulesOf(0, 0, 0),
		"named twice":            twice,
		"use r = 3 and w = 3":    witnesses(rulesOf(2, 2, 1, 1, 1), 2),
		"neither data nor votes": witnesses(rulesOf(1, 1, 1, 0), 1),
		"leave out r and w":      dynamic,
		"use min-copies 2":       demanding,
	} {
		if err := Check(rules); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", rules, err, want)
		}
	}
}

func TestNewRulesCommitOnlyOnAWriteQuorumOfCompleteRepresentatives(t *testing.T) {
	// Under the new rules the third is a read quorum by itself, so it must have every earlier write.
	old, next := rulesOf(2, 2, 1, 1, 1), rulesOf(2, 3, 1, 1, 2)
	for _, c := range []struct {
		stored, complete int
		want             bool
	}{
		{0b111, 0b011, false},
		{0b111, 0b100, false},
		{0b111, 0b101, true},
		{0b101, 0b101, true},
	} {
		if got := Commits(old, next, subset(c.stored), subset(c.complete)); got != c.want {
			t.Errorf("stored by %03b, of which %03b are complete: got %v", c.stored, c.complete, got)
		}
	}
}

func TestAnotherDiskHasNoVotes(t *testing.T) {
	rules := Default(rulesOf(0, 0, 1, 1, 1).Members)
	with := func(disk uint64) Set { return Tally(rules, map[string]VoterID{"1": {Disk: 1}, "2": {Disk: disk}}, nil) }
	if !Elects(rules, with(2)) || Reads(rules, with(7)) {
		t.Error("two of three must be a quorum, unless one of them has lost its disk")
	}
}
