package torture

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
	"votefs/cmd/e2e/torture/workload"
)

// promisedTime is how soon a mount that can reach a quorum is served, by docs/reference/guarantees.md.
const promisedTime = 10 * time.Second

// A lasting fault strikes a healthy cluster, alone, so that it is plain who can reach a quorum. Those nodes must be
// served while it is in force, and must not be fenced.
var lastingFaults = []fault{
	{"long cut-off", (*episode).cutOff},
	{"lasting partial partition", (*episode).thinLinks},
	{"loss of all clients", (*episode).loseClients},
}

// TestLastingFaults makes each lasting fault once, under rules that need proofs of death, with a client and a fence.
func TestLastingFaults(t *testing.T) {
	harness.RequirePrograms(t, "nft")
	s := &schedule{rig: newRig(t, overtime, *pace, true)}
	s.addNodes(4)
	s.command(0, "container set / --votes a=1,b=1,c=1 --protocol dynamic-ghosts")
	s.beginRound()
	s.runLastingFaults(lastingFaults[:1]) // a fence would kill the node before it could lose its locks
	s.setProof("fence")
	s.runLastingFaults(lastingFaults[1:])
	s.endRound()
}

func (s *schedule) runLastingFaults(faults []fault) {
	s.awaitHealth()
	for n, f := range faults {
		s.look()
		random := dice(s.round.number, 5*episodesPerRound+1+n)
		s.note("%s under %s", f.name, s.inForce)
		from := workload.Now()
		undo := f.make(&episode{rig: s.rig, random: random, order: random.Perm(s.Size()), healthy: true})
		s.round.outages = append(s.round.outages, outage{from, workload.Now()})
		s.note("undo the %s", f.name)
		if undo() {
			s.count(f.name)
		}
		s.awaitHealth()
		s.protect(nil)
	}
}

// cutOff isolates a node that is committing, until its advisory locks have gone to others.
func (e *episode) cutOff() undo {
	victim, betweenCommits := e.order[0], e.random.IntN(2) == 0
	if *duration == 0 {
		// The worst case: all of a commit is begun while cut off, and is finished after others have made theirs.
		// That takes a node whose calls ride through, and that can read the database from its own copy.
		victim, betweenCommits = 1, true
	}
	served := slices.DeleteFunc(slices.Clone(e.order), func(i int) bool { return i == victim })
	if !survives(e.Status(0).Root(), e.Name(victim)) {
		served = nil
	}
	e.idleDatabase(e.order)
	e.must(workload.BeginSolo(e.evidence, victim))
	e.sleep(2 * time.Second) // a mount that is left alone this long takes advisory locks without asking
	e.awaitCommits([]int{victim}, *duration > 0)
	if betweenCommits {
		e.idleDatabase(e.order)
	}
	e.sleep(time.Duration(e.random.Int64N(int64(100 * time.Millisecond))))
	e.protect(served)
	e.note("cut off %s; %q must be served", e.Name(victim), e.names(served))
	e.Cut(victim)
	e.must(workload.BeginSolo(e.evidence, victim))
	expired := time.Now().Add(sessionExpiry + 2*time.Second)
	e.wantServed(served, time.Now())
	e.must(workload.EndSolo(e.evidence))
	e.wantServed(served, expired)
	if served != nil {
		// Git's lock files stay for as long as the git that was cut off runs, which is many timeouts at best.
		e.awaitCommits(served, *duration > 0 && !ridesThrough(victim))
	}
	return func() bool {
		// Others' commits could overwrite or push aside what the victim brings back, before it has done its harm.
		e.idleDatabase(served)
		e.Heal(victim)
		e.awaitHealth()
		e.idleDatabase(e.order)
		e.must(workload.EndSolo(e.evidence))
		return true
	}
}

// idleDatabase returns once none of the nodes is committing. Nobody begins anything until the solo changes.
func (r *rig) idleDatabase(nodes []int) {
	r.must(workload.BeginSolo(r.evidence, workload.Nobody))
	var names []string
	for i, w := range r.round.workers {
		if slices.Contains(nodes, i) {
			names = append(names, w.name)
		}
	}
	r.await("finishing the commits", workload.HangTimeout, func() error { return workload.Idle(r.round.journals, names) })
}

// survives reports whether a healthy container must go on without a node. It asks for more than some protocols need,
// and so needs to know none of them: a majority of the votes that count, both quorums, and enough copies.
func survives(c harness.Container, lost string) bool {
	var votes, left, copies int
	for _, r := range c.Representatives {
		if len(c.Block) > 0 && !slices.Contains(c.Block, r.Node) {
			continue
		}
		if votes += r.Votes; r.Node != lost {
			left += r.Votes
			if r.Votes > 0 && r.Kind != "witness" {
				copies++
			}
		}
	}
	return 2*left > votes && left >= max(c.R, c.W) && copies >= max(1, c.MinCopies)
}

// thinLinks keeps a random tree of links, which joins all nodes, and breaks most of the others.
func (e *episode) thinLinks() undo {
	e.protect(e.order)
	var broken [][2]int
	for n := 1; n < len(e.order); n++ {
		parent := e.random.IntN(n)
		for m := range n {
			if i, j := e.order[n], e.order[m]; m != parent && (broken == nil || e.random.IntN(4) > 0) {
				e.breakLink(i, j)
				broken = append(broken, [2]int{i, j})
			}
		}
	}
	// By then every socket on a broken link has timed out, even an idle one.
	e.wantServed(e.order, time.Now().Add(6*time.Second))
	if *duration > 0 {
		e.awaitCommits(e.order, true)
	}
	return func() bool {
		for _, link := range broken {
			e.HealLink(link[0], link[1])
		}
		return true
	}
}

func (e *episode) breakLink(i, j int) {
	if e.random.IntN(2) == 0 {
		i, j = j, i
	}
	switch e.random.IntN(3) {
	case 0:
		e.note("cut the link between %s and %s", e.Name(i), e.Name(j))
		e.CutLink(i, j)
	case 1:
		e.note("drop from %s to %s", e.Name(i), e.Name(j))
		e.Drop(i, j)
	default:
		e.note("reject from %s to %s", e.Name(i), e.Name(j))
		e.Reject(i, j)
	}
}

// loseClients stops, kills or cuts off every node that stores nothing.
func (e *episode) loseClients() undo {
	root := e.Status(0).Root()
	var clients, stores []int
	for _, i := range e.order {
		if slices.ContainsFunc(root.Representatives, func(r harness.Representative) bool { return r.Node == e.Name(i) }) {
			stores = append(stores, i)
		} else {
			clients = append(clients, i)
		}
	}
	if clients == nil {
		return func() bool { return false }
	}
	e.protect(stores)
	var undos []func(int)
	for _, i := range clients {
		undos = append(undos, e.loseClient(i, e.random))
	}
	absence := 4 * time.Second // the incarnation leases that the clients granted have long run out
	if *duration > 0 && e.power.armed {
		absence = 18 * time.Second // even the smaller side of a cut has had its turn to fence
	}
	e.wantServed(stores, time.Now().Add(absence))
	return func() bool {
		for n, i := range clients {
			undos[n](i)
		}
		return true
	}
}

func (r *rig) loseClient(i int, random *rand.Rand) (undo func(int)) {
	switch random.IntN(3) {
	case 0:
		r.note("stop client %s", r.Name(i))
		r.Stop(i)
		r.killWorker(i, false)
	case 1:
		r.note("kill client %s", r.Name(i))
		r.Kill(i)
		r.killWorker(i, true)
	default:
		r.note("cut off client %s", r.Name(i))
		r.Cut(i)
		return r.Heal
	}
	return r.restart
}

// wantServed has each node sync a file of its own, at least once and then again until the end. It may try again after
// an error, but must succeed within the promised time, each time.
func (r *rig) wantServed(nodes []int, end time.Time) {
	r.t.Helper()
	for more := true; more; more = time.Now().Before(end) {
		began := time.Now()
		var served sync.Map // by node: how long it took
		for _, i := range nodes {
			path := filepath.Join(r.Mount(i), "flush-"+r.Name(i))
			go func() {
				for ; time.Since(began) < promisedTime; time.Sleep(50 * time.Millisecond) {
					if harness.TrySynced(path, "flushed") == nil {
						served.Store(i, time.Since(began))
						return
					}
				}
			}()
		}
		r.await("serving the nodes that reach a quorum", promisedTime, func() error {
			for _, i := range nodes {
				took, ok := served.Load(i)
				if !ok {
					return fmt.Errorf("%s has not been served", r.Name(i))
				}
				r.tally.slowestService = max(r.tally.slowestService, took.(time.Duration))
			}
			return nil
		})
		r.sleep(500 * time.Millisecond)
	}
}

// awaitCommits waits until the database, and the repository if withGit is set, has taken a new commit from one of the nodes.
func (r *rig) awaitCommits(nodes []int, withGit bool) {
	r.t.Helper()
	since := workload.Now()
	r.await("committing on "+r.names(nodes), workload.HangTimeout, func() error {
		return workload.Committed(r.round.journals, since, nodes, withGit)
	})
}

func TestWhoSurvives(t *testing.T) {
	type representatives = []harness.Representative
	a, b, c := harness.Representative{Node: "a", Votes: 1}, harness.Representative{Node: "b", Votes: 1}, harness.Representative{Node: "c", Votes: 1}
	witness := harness.Representative{Node: "w", Votes: 1, Kind: "witness"}
	for name, test := range map[string]struct {
		harness.Container
		want bool
	}{
		"two of three":         {harness.Container{R: 2, W: 2, Representatives: representatives{a, b, c}}, true},
		"all must write":       {harness.Container{R: 1, W: 3, Representatives: representatives{a, b, c}}, false},
		"a client":             {harness.Container{R: 1, W: 2, Representatives: representatives{b, c}}, true},
		"half of the block":    {harness.Container{Block: []string{"a", "b"}, Representatives: representatives{a, b, c}}, false},
		"a copy and a witness": {harness.Container{R: 2, W: 2, Representatives: representatives{a, b, witness}}, true},
		"too few copies":       {harness.Container{R: 2, W: 2, MinCopies: 2, Representatives: representatives{a, b, witness}}, false},
	} {
		if got := survives(test.Container, "a"); got != test.want {
			t.Errorf("%s: survives is %v", name, got)
		}
	}
}
