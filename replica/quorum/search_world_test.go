package quorum_test

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"votefs/replica/quorum"
	"votefs/store/record"
)

const (
	maxSites = 4
	// epochGap leaves room for a candidate that has not heard of the highest epoch.
	epochGap = 16
)

type (
	group        uint8           // a set of sites
	incarnations [maxSites]uint8 // by site; as voters, 0 for no vote
	logID        int32           // a batch, and so the log that ends with it
)

func (g group) has(i int) bool { return g>>i&1 != 0 }

func (g group) String() (names string) {
	for i := range maxSites {
		if g.has(i) {
			names += string(rune('A' + i))
		}
	}
	return names
}

type batch struct {
	parent         logID
	epoch, version int32
	rules          int32 // in force once it has committed
}

// history is the last batch that someone has, and the last that it knows to have committed.
type history struct{ last, point logID }

type coordinator struct {
	history
	epoch, elected int32 // elected is 0 or 1, so that a world has no padding and hashes fast
	dead, voters   incarnations
}

type world struct {
	logs         [maxSites]history
	promised     [maxSites]int32
	incarnations incarnations
	coordinators [2]coordinator // the last two to campaign
	committed    logID
	highest      int32 // epoch
}

type question struct {
	old, next    int32
	voters, dead incarnations
}

type verdict struct{ reads, elects, commits bool }

type search struct {
	sites   int
	other   *record.Rules // a layout that an operator may ask for
	asPaper bool          // comatose representatives count as awake, and only coordinators read

	rules    []*record.Rules
	rulesIDs map[string]int32
	batches  []batch
	logIDs   map[batch]logID
	verdicts map[question]verdict
	changes  map[question][]int32
}

func (s *search) intern(rules *record.Rules) int32 {
	rules.Generation = 0
	key, _ := proto.Marshal(rules)
	if _, ok := s.rulesIDs[string(key)]; !ok {
		s.rulesIDs[string(key)], s.rules = int32(len(s.rules)), append(s.rules, rules)
	}
	return s.rulesIDs[string(key)]
}

func (s *search) extend(parent logID, epoch, rules int32) logID {
	b := batch{parent, epoch, s.batches[parent].version + 1, rules}
	if _, ok := s.logIDs[b]; !ok {
		s.logIDs[b], s.batches = logID(len(s.batches)), append(s.batches, b)
	}
	return s.logIDs[b]
}

func (s *search) contains(log, id logID) bool {
	for s.batches[log].version > s.batches[id].version {
		log = s.batches[log].parent
	}
	return log == id
}

// judge asks the product what votes amount to, under the committed rules and any change in the tail.
func (s *search) judge(h history, voters, dead incarnations) verdict {
	q := question{s.batches[h.point].rules, s.batches[h.last].rules, voters, dead}
	if v, ok := s.verdicts[q]; ok {
		return v
	}
	heard, proofs := map[string]quorum.VoterID{}, quorum.Proofs{}
	for i := range s.sites {
		name := group(1 << i).String()
		if proofs[name] = uint64(dead[i]); voters[i] != 0 {
			heard[name] = quorum.VoterID{Incarnation: uint64(voters[i])}
		}
	}
	tally := func(rules *record.Rules) quorum.Set {
		set := quorum.Tally(rules, heard, proofs)
		return func(m *record.Member) quorum.Presence {
			if s.asPaper && set(m) == quorum.Comatose {
				return quorum.Awake
			}
			return set(m)
		}
	}
	old, next := s.rules[q.old], s.rules[q.next]
	v := verdict{
		reads:   quorum.Reads(old, tally(old)) && quorum.Reads(next, tally(next)),
		elects:  quorum.Elects(old, tally(old)) && quorum.Elects(next, tally(next)),
		commits: quorum.Writes(old, tally(old)),
	}
	if q.old != q.next {
		v.commits = quorum.Commits(old, next, tally(old), tally(next))
	}
	s.verdicts[q] = v
	return v
}

// successors returns the rules themselves, for a plain write, and every change that could be proposed.
func (s *search) successors(id int32, current incarnations) []int32 {
	q := question{old: id, voters: current}
	if s.changes[q] == nil {
		all := []int32{id}
		for both := range 1 << (2 * s.sites) {
			up, lapsed := group(both)&(1<<s.sites-1), group(both>>s.sites)
			if lapsed&^up != 0 {
				continue
			}
			health := func(m *record.Member) quorum.Health {
				i := int(m.Node[0] - 'A')
				h := quorum.Health{Up: up.has(i), Complete: up.has(i)}
				if !lapsed.has(i) {
					h.Incarnation = uint64(current[i])
				}
				return h
			}
			nexts := []*record.Rules{quorum.Adjust(s.rules[id], health, true), quorum.Adjust(s.rules[id], health, false)}
			if s.other != nil && !quorum.SameLayout(s.rules[id], s.other) {
				nexts = append(nexts, quorum.Fit(s.rules[id], s.other, func(string) uint64 { return 0 }, health))
			}
			for _, next := range nexts {
				if next != nil {
					all = append(all, s.intern(next))
				}
			}
		}
		slices.Sort(all)
		s.changes[q] = slices.Compact(all)
	}
	return s.changes[q]
}

// candidate has heard from nobody, and knows of every death so far.
func (s *search) candidate(w *world) (c coordinator) {
	for i := range s.sites {
		c.dead[i] = w.incarnations[i] - 1
	}
	return c
}

func (s *search) hear(w *world, c *coordinator, from group) {
	for i := range s.sites {
		if from.has(i) {
			c.voters[i] = w.incarnations[i]
			c.point = s.later(c.point, w.logs[i].point)
			if a, b := s.batches[w.logs[i].last], s.batches[c.last]; a.epoch > b.epoch || a.epoch == b.epoch && a.version > b.version {
				c.last = w.logs[i].last
			}
		}
	}
}

func (s *search) later(a, b logID) logID {
	if s.batches[b].version > s.batches[a].version {
		return b
	}
	return a
}

// obeying returns the sites that have promised nothing above an epoch.
func (s *search) obeying(w *world, epoch int32) (g group) {
	for i := range s.sites {
		if w.promised[i] <= epoch {
			g |= 1 << i
		}
	}
	return g
}
