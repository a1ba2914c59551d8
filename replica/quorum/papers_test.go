package quorum_test

import (
	"fmt"
	"strings"
	"testing"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// file is a replicated file as the dynamic-voting paper draws it: each site has a version, and a
// partition set, which here is the majority block of the last rules that it stored.
type file struct {
	t            *testing.T
	rules        map[string]*record.Rules
	versions     map[string]int
	incarnations map[string]uint64
	dead         quorum.Proofs
}

func newFile(t *testing.T, protocol record.Protocol, segments string) *file {
	f := &file{t, map[string]*record.Rules{}, map[string]int{}, map[string]uint64{}, quorum.Proofs{}}
	rules := layout(protocol, segments)
	for _, m := range rules.Members {
		f.rules[m.Node], f.versions[m.Node], f.incarnations[m.Node] = rules, 1, 1
	}
	return f
}

// fail kills a site, provably. It is in its next incarnation if it is heard from again.
func (f *file) fail(site string) {
	f.dead[site] = f.incarnations[site]
	f.incarnations[site]++
}

// write has some sites, which reach only each other, try a number of writes, and reports whether they
// are the majority partition.
func (f *file) write(sites string, times int) bool {
	var rules *record.Rules
	version, voters := 0, map[string]quorum.VoterID{}
	for site := range strings.SplitSeq(sites, "") {
		version, voters[site] = max(version, f.versions[site]), quorum.VoterID{Incarnation: f.incarnations[site]}
		if rules == nil || f.rules[site].Generation > rules.Generation {
			rules = f.rules[site]
		}
	}
	tally := func(rules *record.Rules) quorum.Set { return quorum.Tally(rules, voters, f.dead) }
	if !quorum.Elects(rules, tally(rules)) {
		return false
	}
	next := quorum.Adjust(rules, func(m *record.Member) quorum.Health {
		up := strings.Contains(sites, m.Node)
		return quorum.Health{Up: up, Complete: up, Incarnation: voters[m.Node].Incarnation}
	}, times > 0)
	if next == nil {
		next = rules
	} else if !quorum.Commits(rules, next, tally(rules), tally(next)) {
		f.t.Fatalf("%s are the majority partition, but cannot change the block", sites)
	}
	for site := range voters {
		f.rules[site], f.versions[site] = next, version+times
	}
	return true
}

func (f *file) may(sites string, times int) {
	f.t.Helper()
	if !f.write(sites, times) {
		f.t.Fatalf("%s are not the majority partition of %s", sites, f)
	}
}

func (f *file) mayNot(partitions ...string) {
	f.t.Helper()
	for _, sites := range partitions {
		if f.write(sites, 1) {
			f.t.Fatalf("%s wrote, leaving %s", sites, f)
		}
	}
}

func (f *file) String() string {
	var states []string
	for _, site := range f.rules["A"].Members {
		block := ""
		for _, m := range f.rules[site.Node].Members {
			if quorum.Votes(m) {
				block += m.Node
			}
		}
		states = append(states, fmt.Sprintf("%s: v=%d P=%s", site.Node, f.versions[site.Node], block))
	}
	return strings.Join(states, ", ")
}

func (f *file) is(want string) {
	f.t.Helper()
	if f.String() != want {
		f.t.Fatalf("the state is %s, want %s", f, want)
	}
}

// Section 2.1 of the dynamic-voting paper.
func TestThreeSitesShrinkToOne(t *testing.T) {
	f := newFile(t, record.Protocol_OPTIMISTIC, "xyz")
	f.is("A: v=1 P=ABC, B: v=1 P=ABC, C: v=1 P=ABC")
	f.may("ABC", 7)
	f.is("A: v=8 P=ABC, B: v=8 P=ABC, C: v=8 P=ABC")

	f.fail("B")
	f.may("AC", 0) // with no access, nothing changes
	f.is("A: v=8 P=ABC, B: v=8 P=ABC, C: v=8 P=ABC")
	f.may("AC", 3)
	f.is("A: v=11 P=AC, B: v=8 P=ABC, C: v=11 P=AC")

	// The link between A and C fails, and A wins the tie.
	f.mayNot("C")
	f.may("A", 4)
	f.is("A: v=15 P=A, B: v=8 P=ABC, C: v=11 P=AC")

	// Two of the three copies are now no majority, until they recover from A.
	f.mayNot("B", "C", "BC")
	f.may("ABC", 0)
	f.is("A: v=15 P=ABC, B: v=15 P=ABC, C: v=15 P=ABC")
}

func TestDynamicVotingShrinksWithoutAnAccess(t *testing.T) {
	f := newFile(t, record.Protocol_DYNAMIC, "xyz")
	f.may("AC", 0)
	f.is("A: v=1 P=AC, B: v=1 P=ABC, C: v=1 P=AC")
}

// Section 3: A and B share a segment, and C and D each have their own.
func TestFourSitesOnThreeSegments(t *testing.T) {
	reach := func(protocol record.Protocol) *file {
		f := newFile(t, protocol, "xxyz")
		f.may("ABCD", 7)
		f.may("ABC", 3)
		f.may("AB", 4)
		f.is("A: v=15 P=AB, B: v=15 P=AB, C: v=11 P=ABC, D: v=8 P=ABCD")
		return f
	}
	f := reach(record.Protocol_DYNAMIC)
	f.fail("A")
	f.mayNot("B", "BCD") // A outranks B

	for _, protocol := range []record.Protocol{record.Protocol_TOPOLOGICAL, record.Protocol_OPTIMISTIC_TOPOLOGICAL} {
		f := reach(protocol)
		f.mayNot("A", "B") // silence alone proves nothing
		f.fail("A")
		f.mayNot("C", "D", "CD") // a vote is carried only within its segment
		f.may("B", 1)
		f.is("A: v=15 P=AB, B: v=16 P=B, C: v=11 P=ABC, D: v=8 P=ABCD")

		// As printed, A would now win the tie of its old block, and fork the file.
		f.fail("B")
		f.mayNot("A", "ACD")
		f.may("B", 1)
		f.may("ABCD", 0)
		f.is("A: v=17 P=ABCD, B: v=17 P=ABCD, C: v=17 P=ABCD, D: v=17 P=ABCD")
	}
}
