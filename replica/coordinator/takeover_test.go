package coordinator

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/record"
)

// promisers is a transport to nodes that promise in the order of their letters, each with so much of a lease left.
type promisers struct {
	wire.Transport
	leases map[string]time.Duration
}

func (p promisers) Call(_ context.Context, node string, _ *wire.Request, _ wire.Reply) (wire.Reply, error) {
	time.Sleep(time.Duration(node[0]) * time.Millisecond)
	return &wire.PrepareReply{Granted: true, LeaseNs: int64(p.leases[node])}, nil
}

func TestACandidateHoldsOffForTheLongestLeaseThatWasResigned(t *testing.T) {
	nodes := []string{"A", "B", "C"}
	for _, longest := range nodes {
		synctest.Test(t, func(t *testing.T) {
			via := promisers{leases: map[string]time.Duration{longest: wire.LeaseTime}}
			c := Candidate{Node: wire.LocalNode{Transport: via}, Highest: &atomic.Uint64{}}
			won, err := c.collectPromises(t.Context(), nodes, 1, quorum.Proofs{}, func(e electionResult) bool { return len(e.replies) == len(nodes) })
			if err != nil || won.holdOff != wire.LeaseTime {
				t.Errorf("with a whole lease left on %s, it holds off for %v: %v", longest, won.holdOff, err)
			}
		})
	}
}

func TestAnAdoptedBatchCommitsOnlyUnderTheOpeningOne(t *testing.T) {
	r := newRig(nil, "a")
	r.log = openLog(r.now, 3, r.log.point, []*slot{{batch: &record.Batch{Epoch: 1, Version: 2}}})
	r.followers = newFollowerSet(r.now, r.log, nil, nil)
	r.followers.setMembers(r.log.allRules())
	c := &Coordinator{ctx: t.Context(), log: r.log, queue: r.queue, followers: r.followers}
	for _, step := range []struct{ stored, committed uint64 }{{2, 1}, {3, 3}} {
		r.followers.noteAck(r.followers.byNode["a"], &wire.Ack{Last: step.stored, Disk: 1, Incarnation: 1})
		c.advanceLocked()
		expect(t, "the commit point", c.log.point.Version, step.committed)
	}
}

func TestALockTermHasEndedOnlyOnceThatHasCommitted(t *testing.T) {
	r := newRig(nil, "a")
	silent := &sessionState{name: "silent", ordered: sessionRecord{instance: 1}, committed: sessionRecord{instance: 1}}
	table := &sessionTable{
		ctx: t.Context(), mu: &sync.Mutex{}, node: wire.LocalNode{Now: r.now, Log: slog.New(slog.DiscardHandler)},
		log: r.log, queue: r.queue, byName: map[string]*sessionState{"silent": silent},
	}
	ended := func() bool { return table.inquire(&wire.Inquire{Name: "silent", Instance: 1}, true) }
	expect(t, "ended at the first question", ended(), false)
	expect(t, "ended while a takeover could still undo that", ended(), false)
	r.order()
	r.commit()
	expect(t, "ended after the commit", ended(), true)
}
