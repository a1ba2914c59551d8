package torture

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
	"votefs/cmd/e2e/torture/workload"
	"votefs/replica/quorum"
	"votefs/store/record"
)

const (
	// A round is counted in episodes and not in seconds, so that a seed always makes the same schedule.
	episodesPerRound = 6
	// sessionExpiry is how long a silent mount keeps its advisory locks and its removed files.
	sessionExpiry = 10 * time.Second
	// overtime is for the rounds that a short duration leaves no room for.
	overtime = 30 * time.Minute
)

// A schedule deals the faults from a shuffled deck, so that every kind comes up soon.
type schedule struct {
	*rig
	protocols []record.Protocol
	shuffler  *rand.Rand
	deck      []fault
	dealt     int
	inForce   string // the protocol, when last seen
}

func TestTorture(t *testing.T) {
	chosen := protocols(t)
	harness.RequirePrograms(t, "nft")
	s := &schedule{rig: newRig(t, *duration+overtime, *pace, true), protocols: chosen, shuffler: dice(0, 0)}
	s.addNodes(*nodes)
	for began := time.Now(); ; {
		p := chosen[s.round.number%len(chosen)]
		s.runRound(p)
		t.Logf("%v: round %d passed under %s; %d operations and %d faults so far",
			time.Since(began).Round(time.Second), s.round.number, quorum.Name(p), total(s.tally.succeeded), total(s.tally.faults))
		if s.round.number >= len(chosen) && time.Since(began) >= *duration {
			break
		}
		for i := range s.Size() {
			s.Restart(i)
		}
		s.awaitHealth()
	}
	if s.tally.duringFaults < total(s.tally.faults) {
		t.Error("too little was done to mean anything: fewer operations succeeded under faults than there were faults")
	}
	for _, p := range chosen {
		if s.tally.protocols[quorum.Name(p)] == 0 {
			t.Errorf("too little was done to mean anything: no fault was made under %s", quorum.Name(p))
		}
	}
}

func (s *schedule) runRound(p record.Protocol) {
	s.beginRound()
	// There is an odd number of protocols, so each meets both proofs.
	s.setProof([]string{"fence", "majority"}[s.round.number%2])
	line := s.anyRules(dice(s.round.number, 0), p)
	s.note("%s", line)
	s.look()
	s.command(0, line)
	s.count(ruleChange)
	s.awaitHealth()
	if *duration > 0 { // a short run leaves them to TestLastingFaults
		s.runLastingFaults(lastingFaults)
	}
	healthy := true
	for n := 1; n <= episodesPerRound && *duration > 0 || slices.ContainsFunc(faults, s.unmade) || s.dealt < len(faults); n++ {
		if n > 5*episodesPerRound {
			s.t.Fatal("too little was done to mean anything: some kinds of fault never took effect")
		}
		random := dice(s.round.number, n)
		// Toward the end of a round, a change of the rules may change the protocol amid the faults.
		if n >= episodesPerRound-1 {
			p = s.protocols[random.IntN(len(s.protocols))]
		}
		if healthy {
			s.takeSnapshot(n % s.Size())
		}
		healthy = s.runEpisode(random, p, healthy)
	}
	s.endRound()
}

func (s *schedule) unmade(f fault) bool { return s.tally.faults[f.name] == 0 }

func (s *schedule) endRound() {
	s.awaitHealth()
	s.stopWorkers()
	s.flush()
	s.within("recovering the database and the repository", func() error { return workload.Recover(s.dir(0, s.round.number)) })
	s.verifyRound()
	s.verifySnapshots(s.round.number % s.Size())
	s.relay()
	s.scrub()
	s.compareStores()
}

func (s *schedule) look() harness.Container {
	root := s.Status(0).Root()
	s.inForce = cmp.Or(root.Protocol, s.inForce)
	return root
}

func (s *schedule) count(fault string) {
	s.tally.faults[fault]++
	s.tally.protocols[s.inForce]++
}

func (s *schedule) deal(n int) []fault {
	if len(s.deck) == 0 {
		s.deck = slices.Clone(faults)
		s.shuffler.Shuffle(len(s.deck), func(i, j int) { s.deck[i], s.deck[j] = s.deck[j], s.deck[i] })
	}
	hand := s.deck[:min(n, len(s.deck))]
	s.deck, s.dealt = s.deck[len(hand):], s.dealt+len(hand)
	return hand
}

// runEpisode reports whether it waited for health at the end. If not, the next one strikes during the recovery.
func (s *schedule) runEpisode(random *rand.Rand, p record.Protocol, healthy bool) bool {
	e := &episode{rig: s.rig, random: random, protocol: p, order: random.Perm(s.Size()), healthy: healthy}
	root := s.look()
	s.note("episode under %s, with coordinator %q and block %v", s.inForce, root.Coordinator, root.Block)
	if at := slices.IndexFunc(e.order, func(i int) bool { return s.Name(i) == root.Coordinator }); random.IntN(2) == 0 && at > 0 {
		e.order[0], e.order[at] = e.order[at], e.order[0]
	}
	// Leases last 1 to 1.5 s, so these times fall on both sides of them.
	wait := func(most time.Duration) { s.sleep(time.Duration(random.Int64N(int64(most)))) }

	overlapping := 1 + random.IntN(3)
	if *duration == 0 {
		overlapping = 3 // the quickest way through the deck
	}
	hand, from := s.deal(overlapping), workload.Now()
	undos := make([]undo, len(hand))
	for i, f := range hand {
		undos[i], e.healthy = f.make(e), false
		if f.name == ruleChange {
			wait(200 * time.Millisecond)
		} else {
			wait(2500 * time.Millisecond)
		}
		// Half of the time, the next fault has another first victim.
		if random.IntN(2) == 0 {
			e.order = random.Perm(s.Size())
		}
	}
	wait(2 * time.Second)
	if random.IntN(6) == 0 && *duration > 0 {
		s.sleep(sessionExpiry)
	}
	s.round.outages = append(s.round.outages, outage{from, workload.Now()})
	order := random.Perm(len(hand))
	if at := slices.IndexFunc(order, func(i int) bool { return hand[i].name == ruleChange }); at >= 0 {
		order[at], order[len(order)-1] = order[len(order)-1], order[at]
	}
	for _, i := range order {
		s.note("undo the %s", hand[i].name)
		if undos[i]() {
			s.count(hand[i].name)
		}
		wait(time.Second)
	}
	if random.IntN(3) == 0 {
		s.restartFenced()
		return false
	}
	s.awaitHealth()
	return true
}
