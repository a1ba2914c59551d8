package quorum_test

import (
	"flag"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
	"testing"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// The search tries every sequence of these steps, up to a length:
//
//   - sites die. The proofs are there for whoever next campaigns, and a site may answer again, in its next
//     incarnation, at any later step;
//   - a candidate learns the proofs and gets promises from some sites, and perhaps later from others;
//   - a coordinator orders a write, or any change that Adjust or Fit makes from any opinion of who is up;
//   - some sites store a coordinator's log, and with it hear how much has committed.
//
// Each step reaches any set of sites, which stands for every crash, partition and lost message. There
// are no leases, so a deposed coordinator runs on. Every verdict on a vote is the product's own.

var deeper = flag.Int("deeper", 0, "search this many steps further than usual")

// flaw says what is wrong with a world, by trying whatever could be done in it next.
func (s *search) flaw(w *world) string {
	live := 0
	for _, c := range w.coordinators {
		voter := coordinator{}
		if s.hear(w, &voter, s.obeying(w, c.epoch)); c.elected == 1 && s.judge(c.history, voter.voters, c.dead).commits {
			if live++; live == 2 {
				return "two majority blocks are live"
			} else if !s.contains(c.last, w.committed) {
				return fmt.Sprintf("epoch %d can write without the last commit", c.epoch)
			}
		}
	}
	for g := group(1); g < 1<<s.sites; g++ {
		c := s.candidate(w)
		if s.hear(w, &c, g); s.contains(c.last, w.committed) {
			continue
		}
		if v := s.judge(c.history, c.voters, c.dead); v.elects {
			return fmt.Sprintf("%s can take over without the last commit", g)
		} else if v.reads && !s.asPaper {
			return fmt.Sprintf("%s can read without the last commit", g)
		}
	}
	return ""
}

func (s *search) start(rules *record.Rules) world {
	s.sites = len(rules.Members)
	s.rulesIDs, s.logIDs, s.verdicts, s.changes = map[string]int32{}, map[batch]logID{}, map[question]verdict{}, map[question][]int32{}
	s.batches = []batch{{rules: s.intern(rules)}}
	start := world{coordinators: [2]coordinator{1: {epoch: epochGap, elected: 1}}, highest: epochGap}
	for i := range s.sites {
		start.incarnations[i], start.promised[i] = 1, epochGap
	}
	return start
}

// run returns the shortest story that ends in a flaw, or "", and how many worlds it saw.
func (s *search) run(rules *record.Rules, steps int) (story string, worlds int) {
	type reached struct {
		world
		by *step
	}
	seed, seen := maphash.MakeSeed(), map[uint64]struct{}{}
	for frontier := []reached{{world: s.start(rules)}}; steps > 0 && story == ""; steps-- {
		var next []reached
		for _, from := range frontier {
			s.expand(from.world, func(w world, st step) {
				hash := maphash.Comparable(seed, w)
				if _, old := seen[hash]; old && st.result != lost || story != "" {
					return
				}
				seen[hash], st.before = struct{}{}, from.by
				if flaw := s.flaw(&w); flaw != "" || st.result == lost {
					story = new(st).String() + flaw
				} else if steps > 1 {
					next = append(next, reached{w, new(st)})
				}
			})
		}
		frontier = next
	}
	return story, len(seen)
}

// layout gives a vote each to sites A, B and so on, whose segments are the letters of segments. Under
// ghosts it reads one and writes all, which leans on them hardest.
func layout(protocol record.Protocol, segments string) *record.Rules {
	rules := &record.Rules{Protocol: protocol}
	for i, segment := range segments {
		m := &record.Member{Node: group(1 << i).String(), Votes: 1, Segment: string(segment)}
		if rules.Members = append(rules.Members, m); quorum.UsesProofs(rules) {
			m.Incarnation = 1
		}
	}
	switch n := uint32(len(segments)); protocol {
	case record.Protocol_WEIGHTED:
		rules.R, rules.W = (n+1)/2, n/2+1
	case record.Protocol_GHOSTS:
		rules.R, rules.W = 1, n
	}
	return rules
}

func wantSafe(t *testing.T, name string, rules, other *record.Rules) {
	t.Run(name, func(t *testing.T) {
		if err := quorum.Check(rules); err != nil {
			t.Fatal(err)
		}
		steps := []int{2: 5, 3: 4, 4: 3}[len(rules.Members)] + *deeper
		if other != nil && len(rules.Members) > 2 {
			steps--
		}
		story, worlds := (&search{other: other}).run(rules, steps)
		if t.Logf("%d worlds within %d steps", worlds, steps); story != "" {
			t.Errorf("unsafe:\n%s", story)
		}
	})
}

func TestSearchFindsNoForkAndNoLostCommit(t *testing.T) {
	for _, protocol := range quorum.Protocols() {
		// Only topological voting looks at segments: the search grants ghosts in any.
		placements := []string{"xx", "xxy", "xxyy"}
		if protocol == record.Protocol_TOPOLOGICAL || protocol == record.Protocol_OPTIMISTIC_TOPOLOGICAL && *deeper > 0 {
			placements = append(placements, "xy", "xxx", "xyy", "xxxy", "xyyy")
		}
		for _, segments := range placements {
			wantSafe(t, quorum.Name(protocol)+"/"+segments, layout(protocol, segments), nil)
		}
	}
	for _, segments := range []string{"xxy", "xxyy"} {
		rules := layout(record.Protocol_GHOSTS, segments)
		rules.R, rules.W = rules.R+1, rules.W-1
		wantSafe(t, "ghosts/read-two/"+segments, rules, nil)
	}
}

// A site whose incarnation lease has lapsed votes as a comatose one. If it has been proven dead, the search has that vote
// as its next incarnation's. If it has not, the search has it awake, so that must never count for less.
func TestALapsedVoteAllowsNothingThatAnAwakeOneWouldNot(t *testing.T) {
	for _, protocol := range quorum.Protocols() {
		for _, segments := range []string{"xx", "xy", "xxx", "xxy", "xyy", "xxyy", "xxxy"} {
			rules := layout(protocol, segments)
			lapsed := quorum.VoterID{}.Presence(rules, rules.Members[0])
			if next := (quorum.VoterID{Incarnation: 2}).Presence(rules, rules.Members[0]); lapsed != next {
				t.Errorf("under %s, a lapsed vote is %v and the next incarnation's %v", quorum.Name(protocol), lapsed, next)
			}
			for code := range 1 << (2 * len(segments)) {
				set := func(m *record.Member) quorum.Presence { return quorum.Presence(code >> (2 * (m.Node[0] - 'A')) & 3) }
				for _, site := range rules.Members {
					woken := func(m *record.Member) quorum.Presence {
						if m == site && set(m) == lapsed {
							return quorum.Awake
						}
						return set(m)
					}
					if quorum.Reads(rules, set) && !quorum.Reads(rules, woken) || quorum.Writes(rules, set) && !quorum.Writes(rules, woken) {
						t.Errorf("under %s in %s, waking %s spoils the quorum %b", quorum.Name(protocol), segments, site.Node, code)
					}
				}
			}
		}
	}
}

func TestSearchFindsEveryChangeOfProtocolSafe(t *testing.T) {
	// The optimistic protocols count votes as the others do.
	protocols := slices.DeleteFunc(quorum.Protocols(), func(p record.Protocol) bool { return strings.HasPrefix(quorum.Name(p), "optimistic") })
	for _, from := range protocols {
		for _, to := range protocols {
			for _, segments := range []string{"xx", "xxy"} {
				if from != to {
					wantSafe(t, quorum.Name(from)+"/"+quorum.Name(to)+"/"+segments, layout(from, segments), layout(to, segments))
				}
			}
		}
	}
}

func TestSearchFindsTheForkWithoutTheComatoseRule(t *testing.T) {
	for _, protocol := range quorum.Protocols() {
		rules := layout(protocol, "xx")
		if !quorum.UsesProofs(rules) {
			continue
		}
		s := &search{asPaper: true}
		if story, _ := s.run(rules, 5); !strings.HasSuffix(story, "can take over without the last commit") {
			t.Errorf("under %s, the search found no stale block that takes over, but:\n%s", quorum.Name(protocol), story)
		}
		// The classic one: A fails, B uses its vote and writes, B fails, and A returns alone.
		classic := []string{"A down", "B elect, and store the log of epoch 32, which commits", "B down"}
		for asPaper, want := range map[bool]string{true: "A can take over without the last commit", false: ""} {
			s := &search{asPaper: asPaper}
			if w := s.follow(t, s.start(rules), classic); s.flaw(&w) != want {
				t.Errorf("under %s, with the comatose rule %v, found %q, want %q", quorum.Name(protocol), !asPaper, s.flaw(&w), want)
			}
		}
	}
}

// follow takes those of the search's own steps that tell a story.
func (s *search) follow(t *testing.T, w world, story []string) world {
	t.Helper()
	for _, line := range story {
		found := false
		s.expand(w, func(next world, st step) {
			if st.String() == line+"\n" {
				w, found = next, true
			}
		})
		if !found {
			t.Fatalf("the search has no step %q", line)
		}
	}
	return w
}
