package coordinator

import (
	"slices"
	"testing"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

// rig is a coordinator's parts with no goroutines, no network, and a clock that the test moves. The log starts at
// version 1, so the opening batch is version 2.
type rig struct {
	time      time.Duration
	log       *commitLog
	queue     *jobQueue
	followers *followerSet
}

func (r *rig) now() time.Duration { return r.time }

// newRig returns a rig under default rules, in which each node has one vote, disk 1 and incarnation 1.
func newRig(dead quorum.Proofs, nodes ...string) *rig {
	var members []*record.Member
	for _, node := range nodes {
		members = append(members, &record.Member{Node: node, Disk: 1, Votes: 1, Incarnation: 1})
	}
	point := &record.Point{Version: 1, Epochs: []*record.Epoch{{Number: 1, First: 1}}, Rules: quorum.Default(members)}
	r := &rig{time: time.Hour, queue: &jobQueue{work: wake.NewNotifier()}}
	r.log = openLog(r.now, 2, point, nil)
	r.followers = newFollowerSet(r.now, r.log, dead, nil)
	r.followers.setMembers(r.log.allRules())
	return r
}

// ack has nodes acknowledge all that is in the log.
func (r *rig) ack(nodes ...string) {
	for _, node := range nodes {
		last := r.log.last
		r.followers.noteAck(r.followers.byNode[node], &wire.Ack{Last: last, Disk: 1, Incarnation: 1, CompleteThrough: last, DataThrough: last})
	}
}

// order makes one batch of the jobs that may go next, and returns them.
func (r *rig) order() []*job {
	jobs := r.queue.take(r.log)
	if len(jobs) > 0 {
		s := &slot{batch: &record.Batch{Epoch: 2, Version: r.log.last + 1, Rules: jobs[0].rules}}
		for _, j := range jobs {
			s.done = append(s.done, j.done)
		}
		r.log.append(s)
	}
	return jobs
}

func (r *rig) commit() { r.log.commit(r.log.last, func(*record.Rules) {}) }

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func TestWorkPilesUpBehindUncommittedBatches(t *testing.T) {
	r := newRig(nil, "a")
	var committed []int
	for i := range 5 {
		r.queue.submit(&job{done: func() { committed = append(committed, i) }})
		r.order()
	}
	expect(t, "batches in flight", len(r.log.uncommitted()), maxUncommitted)
	r.commit()
	expect(t, "jobs in the next batch", len(r.order()), 3)
	r.commit()
	expect(t, "committed in order", slices.Equal(committed, []int{0, 1, 2, 3, 4}), true)
}

func TestAChangeOfTheRulesIsAloneInFlight(t *testing.T) {
	r := newRig(nil, "a")
	r.queue.submit(&job{rules: r.log.point.Rules, done: func() {}})
	r.queue.submit(&job{done: func() {}})
	expect(t, "jobs behind the opening batch", len(r.order()), 0)
	r.commit()
	expect(t, "jobs with the change", len(r.order()), 1)
	expect(t, "jobs behind the change", len(r.order()), 0)
	r.commit()
	expect(t, "jobs after it", len(r.order()), 1)
}

func TestTheLogKeepsCommittedBatchesForAWhile(t *testing.T) {
	r := newRig(nil, "a")
	r.time += 2 * maxKeptTime
	r.log.trim(2)
	expect(t, "oldest, while it has not committed", r.log.oldest(), 2)
	r = newRig(nil, "a")
	r.commit()
	r.log.trim(1)
	expect(t, "oldest, while someone lacks it", r.log.oldest(), 2)
	r.time += 2 * maxKeptTime
	r.log.trim(1)
	expect(t, "oldest, much later", r.log.oldest(), 3)
}

func TestVotesBelongToADisk(t *testing.T) {
	r := newRig(nil, "a", "b", "c")
	r.ack("a")
	expect(t, "stored by one of three", r.followers.stored(), 0)
	r.ack("b")
	expect(t, "stored by two", r.followers.stored(), 2)
	r.followers.noteAck(r.followers.byNode["b"], &wire.Ack{Last: 2, Disk: 9})
	expect(t, "stored once one has another disk", r.followers.stored(), 0)
}

func TestAGhostVotesOnlyUnderAProofOfTheEpochAndWhileItIsAsked(t *testing.T) {
	r := newRig(quorum.Proofs{}, "a", "b")
	r.ack("a")
	r.followers.ghosts.cast(quorum.Proofs{"b": 1}, r.time)
	expect(t, "stored with a later proof", r.followers.stored(), 0)

	r = newRig(quorum.Proofs{"b": 1}, "a", "b")
	r.ack("a")
	r.followers.noteGrant(r.followers.byNode["a"], r.time, &wire.HeartbeatReply{Disk: 1, Incarnation: 1})
	expect(t, "stored before the ghost is asked", r.followers.stored(), 0)
	expect(t, "granted before the ghost is asked", r.followers.granted(), 0)
	r.followers.ghosts.cast(quorum.Proofs{"b": 1}, r.time)
	expect(t, "stored with the ghost", r.followers.stored(), 2)
	expect(t, "granted with the ghost", r.followers.granted(), r.time)
	r.time += wire.LeaseTime
	expect(t, "stored a lease later", r.followers.stored(), 0)
}

func TestALeaseCountsFromTheAskingAndNeverShrinks(t *testing.T) {
	r := newRig(nil, "a")
	l := &lease{now: r.now}
	asked := r.time - wire.RenewEvery
	l.extend(asked)
	until := l.until
	expect(t, "ends before the grant does", until > r.time && until < asked+wire.LeaseTime, true)
	l.extend(asked - time.Millisecond)
	l.extend(0)
	expect(t, "after older grants", l.until, until)
}

func TestANewcomerIsProposedOnlyOnceItIsFilled(t *testing.T) {
	r := newRig(nil, "a", "b", "c")
	reconfig := &reconfigurer{log: r.log, queue: r.queue, followers: r.followers, desired: func() []*record.Member {
		return []*record.Member{{Node: "d", Votes: 1}}
	}}
	step := func() { reconfig.step(func(all []*record.Rules) { r.followers.setMembers(all) }) }
	r.ack("a", "b", "c")
	r.commit()
	step()
	r.followers.noteAck(r.followers.byNode["d"], &wire.Ack{Last: 2, Disk: 1})
	step()
	expect(t, "jobs while it has a hole", len(r.queue.jobs), 0)
	r.ack("d")
	step()
	step()
	expect(t, "jobs once it is filled", len(r.queue.jobs), 1)
	expect(t, "members proposed", len(r.queue.jobs[0].rules.Members), 4)
}
