package sim

import (
	"math/rand/v2"
	"sync"
	"time"

	"votefs/replica/wire"
)

// dice is a seeded source that goroutines can share.
type dice struct {
	mu  sync.Mutex // guards the rest
	rng *rand.Rand
}

func newDice(seed, stream uint64) *dice { return &dice{rng: rand.New(rand.NewPCG(seed, stream))} }

// split returns dice for another goroutine, whose rolls do not depend on how the two interleave.
func (d *dice) split() *dice { return newDice(uint64(d.below(1<<30)), 2) }

func (d *dice) below(n int) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.rng.IntN(n)
}

func (d *dice) chance(p float64) bool { return float64(d.below(1e6)) < p*1e6 }

func (d *dice) within(limit time.Duration) time.Duration {
	return time.Duration(1 + d.below(int(limit)))
}

func pick[T any](d *dice, from ...T) T { return from[d.below(len(from))] }

// marks count rare events over all seeds, to show that the runs reach the code that handles them.
type marks struct {
	mu     sync.Mutex // guards the rest
	counts map[string]int
}

// seedsToReach says, for each event, how many seeds are sure to reach it.
var seedsToReach = map[string]uint64{
	"promise with intents": 50, "read from an incomplete copy": 50, "repair": 50, "change of the rules": 50,
	"recall": 50, "refused recall": 50, "reclaim": 50, "broken session": 50, "replayed": 50,
	"lost with its node": 50, "committed despite its node's death": 50,
	"read without a coordinator": 100, "batch sent to a witness": 50, "ghost": 50, "store deleted": 50, "rest": 50,
	"snapshot read": 20, "snapshot removed": 20,
	"disk wiped": 300, "resupply": 20000, "diverted": 100, "second round for a neighbour": 1000,
}

func (m *marks) note(name string, happened bool) {
	if happened {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.counts[name]++
	}
}

// during returns how often an event happens in the next d.
func (m *marks) during(d time.Duration, name string) int {
	count := func() int {
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.counts[name]
	}
	before := count()
	time.Sleep(d)
	return count() - before
}

func (m *marks) call(req *wire.Request, reply wire.Reply) {
	promise, _ := reply.(*wire.PrepareReply)
	probe, _ := reply.(*wire.ProbeReply)
	read, _ := reply.(*wire.ReadReply)
	renewal, _ := reply.(*wire.RenewReply)
	m.note("promise with intents", len(promise.GetIntents()) > 0)
	m.note("read from an incomplete copy", req.Read.GetScan() != nil && read != nil && !read.Complete)
	m.note("second round for a neighbour", req.Read.GetNeighbour().GetSecond())
	m.note("ghost", len(promise.GetGhosts())+len(probe.GetGhosts()) > 0)
	m.note("renewal", req.Renew != nil || req.Heartbeat != nil)
	m.note("rest", renewal.GetRestNs() > 0)
	m.note("resupply", req.Supply != nil)
	m.note("repair", req.Read.GetChanges() != nil)
}

func (m *marks) frame(f *wire.Frame) {
	m.note("change of the rules", f.Append.GetBatch().GetRules() != nil)
	m.note("batch sent to a witness", len(f.Append.GetPayloads()) > 0 && len(f.Append.Payloads[0]) == 0)
	m.note("recall", f.Recall != nil)
	m.note("refused recall", f.Release.GetRefused())
	m.note("reclaim", len(f.Hello.GetWrite()) > 0)
	m.note("broken session", f.Welcome.GetBroken())
}
