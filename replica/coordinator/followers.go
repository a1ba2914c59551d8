package coordinator

// What is known of each representative (weighted voting 3.3; witnesses 3.1). All of it is known of one disk, and is
// forgotten when the node answers with another. Who seems up or slow decides only what is tried, never what is safe.

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/base/clock"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	// A representative that has not answered for this long is taken to be down.
	silence = 3 * wire.RenewEvery
	// A representative leaves the majority block after being down this long.
	exclusionDelay   = wire.LeaseTime
	maxUnstoredBytes = 32 << 20
	// A stream that stores nothing for this long is opened afresh. On a slow link that would
	// go on for ever, so each time it is given twice as long, up to a limit.
	streamTimeout    = 5 * time.Second
	maxStreamTimeout = 80 * time.Second
)

var errFellBehind = errors.New("the representative has fallen too far behind")

// follower is what the coordinator knows of one representative. Coordinator.mu guards all but node and news.
type follower struct {
	node string
	news wake.Notifier      // there may be more to send it
	quit context.CancelFunc // ends its streams for good

	disk                         uint64
	stored                       vote[uint64]        // has every batch up to here, or has it as a hole and committed
	granted                      vote[time.Duration] // when the last request for a lease that it granted was sent
	completeThrough, dataThrough uint64              // how far it has no hole: without and with payloads
	availableThrough             uint64              // with all payloads but those that no copy in lacking has
	lacking                      []string
	totalBytes, freeBytes        uint64
	heard                        time.Duration // when it last answered
	incarnation                  uint64        // as last heard
	leaving                      bool          // it has said that it is stopping, and has opened no stream since

	witness      bool               // is sent no payloads
	chains       bool               // as in its last Ack
	joined       uint64             // where its present stream began, or 0 if it has none
	failing      bool               // its last stream broke, and no other has opened
	owingSince   time.Duration      // since when an acknowledgement has been due, or 0
	timeout      time.Duration      // how long that may last
	laggingSince time.Duration      // since when batches have been committing without it, and it has stored none; or 0
	reset        context.CancelFunc // ends its present stream
}

// identify notes which disk f answers with.
func (f *follower) identify(disk uint64) {
	if f.disk != disk {
		f.disk, f.stored, f.granted = disk, vote[uint64]{}, vote[time.Duration]{}
		f.completeThrough, f.dataThrough, f.availableThrough = 0, 0, 0
	}
}

// full reports whether f may refuse payloads for want of room.
func (f *follower) full() bool { return f.totalBytes > 0 && f.freeBytes == 0 }

func (f *follower) hear(now time.Duration, incarnation uint64) {
	f.heard, f.incarnation = max(f.heard, now), incarnation
}

// followerSet is the representatives to which the coordinator streams, and the ghosts. It reads the log, and never
// changes it. Coordinator.mu guards it.
type followerSet struct {
	now    clock.Clock
	log    *commitLog
	byNode map[string]*follower
	ghosts ghostVotes
	seen   []*record.WriteCount // the highest write count that each store has been observed to have
}

func newFollowerSet(now clock.Clock, log *commitLog, dead quorum.Proofs, seen []*record.WriteCount) *followerSet {
	return &followerSet{now: now, log: log, byNode: map[string]*follower{}, ghosts: ghostVotes{dead, map[string]time.Duration{}}, seen: seen}
}

// setMembers keeps a follower for each member of all the given rules and for nobody else, and returns the new ones.
// A node gets payloads unless it is a witness in every one that names it.
func (s *followerSet) setMembers(all []*record.Rules) (added []*follower) {
	witness := map[string]bool{}
	for _, rules := range all {
		for _, m := range rules.GetMembers() {
			only, seen := witness[m.Node]
			witness[m.Node] = m.Witness && (only || !seen)
		}
	}
	for node, f := range s.byNode {
		if _, needed := witness[node]; !needed {
			f.quit()
			delete(s.byNode, node)
		}
	}
	for node, only := range witness {
		if f := s.byNode[node]; f == nil {
			s.byNode[node] = &follower{node: node, news: wake.NewNotifier(), reset: func() {}, witness: only, heard: s.now(), timeout: streamTimeout}
			added = append(added, s.byNode[node])
		} else if f.witness != only {
			f.witness, f.dataThrough, f.availableThrough = only, 0, 0
			f.reset()
		}
	}
	return added
}

// notify wakes all streams, or only those of the witnesses, which wait for the copies' acknowledgements.
func (s *followerSet) notify(all bool) {
	for _, f := range s.byNode {
		if all || f.witness {
			f.news.Notify()
		}
	}
}

// noteAck records what f says that it has on disk.
func (s *followerSet) noteAck(f *follower, ack *wire.Ack) {
	f.identify(ack.Disk)
	if f.joined == 0 {
		f.joined, f.failing, f.leaving = max(ack.Last, s.log.point.Version), false, false
	}
	if ack.Last > f.stored.value || ack.Last >= s.log.point.Version {
		f.laggingSince = 0
	}
	s.seen = record.Furthest(s.log.point.Rules, s.seen, ack.Seen)
	f.stored.cast(ack.Last, ack.Incarnation)
	f.hear(s.now(), ack.Incarnation)
	f.completeThrough, f.owingSince, f.chains = ack.CompleteThrough, 0, ack.Chains
	if !f.witness {
		f.dataThrough, f.availableThrough, f.lacking = ack.DataThrough, ack.AvailableThrough, ack.Lacking
	}
	f.totalBytes, f.freeBytes = ack.TotalBytes, ack.FreeBytes
	if f.stored.value < s.log.last {
		f.owingSince = s.now()
		f.news.Notify()
	}
}

// noteGrant records that f has granted the lease that was asked for at sent.
func (s *followerSet) noteGrant(f *follower, sent time.Duration, reply *wire.HeartbeatReply) {
	f.identify(reply.Disk)
	f.granted.cast(sent, reply.Incarnation)
	f.totalBytes, f.freeBytes = reply.TotalBytes, reply.FreeBytes
	if !reply.Stalled {
		f.hear(s.now(), reply.Incarnation)
	}
}

// checkProgress notes that f has begun to lag, and resets its stream if that has stalled.
func (s *followerSet) checkProgress(f *follower, now time.Duration) {
	if f.laggingSince == 0 && f.stored.value < s.log.point.Version {
		f.laggingSince = now
	}
	if f.owingSince != 0 && now-f.owingSince > f.timeout {
		if f.joined != 0 && s.up(f) {
			f.timeout = min(2*f.timeout, maxStreamTimeout)
		}
		f.reset()
	}
}

// nextAppend returns the commit point, with the batch after sent if there is one and f has room. It fails once ctx,
// the stream's, has ended, since what f is to be sent may have changed with that.
func (s *followerSet) nextAppend(ctx context.Context, self string, f *follower, sent uint64) (*wire.Append, error) {
	log := s.log
	if ctx.Err() != nil || min(f.stored.value, sent)+1 < log.oldest() {
		return nil, errFellBehind
	}
	a := &wire.Append{Committed: log.point.Version, Seen: s.seen}
	if sent == log.last || f.witness && sent >= max(log.point.Version, s.witnessable()) {
		return a, nil
	}
	unstored := 0
	for version := f.stored.value + 1; version <= sent; version++ {
		unstored += log.at(version).bytes
	}
	if unstored < maxUnstoredBytes {
		next := log.at(sent + 1)
		a.Batch, a.Payloads, a.Source = next.batch, next.payloads, s.source(self, f, next)
		if f.witness || a.Source != "" {
			a.Payloads = make([][]byte, len(next.payloads))
		}
		if f.owingSince == 0 {
			f.owingSince = s.now()
		}
	}
	return a, nil
}

// witnessable returns the last batch that witnesses may be sent: one that every copy still in the
// stream has stored, and enough copies for a write. Otherwise a single crash would often leave a
// witness ahead of the surviving copy.
func (s *followerSet) witnessable() uint64 {
	rules, last, copies := s.log.point.Rules, s.log.last, []uint64{}
	for _, m := range rules.Members {
		if f := s.byNode[m.Node]; quorum.MayCoordinate(m) && f != nil {
			copies = append(copies, f.stored.value)
			if s.up(f) && !f.failing && (f.owingSince == 0 || s.now()-f.owingSince < wire.LeaseTime) {
				last = min(last, f.stored.value)
			}
		}
	}
	slices.Sort(copies)
	return min(last, copies[max(0, len(copies)-quorum.MinCopies(rules))])
}

// up reports whether f, which may be nil, has answered of late.
func (s *followerSet) up(f *follower) bool { return f != nil && s.now()-f.heard < silence }

// disk returns the disk with which a node answers, or 0.
func (s *followerSet) disk(node string) uint64 {
	if f := s.byNode[node]; f != nil {
		return f.disk
	}
	return 0
}

func (s *followerSet) health(m *record.Member) quorum.Health {
	f := s.byNode[m.Node]
	if f == nil || f.disk != m.Disk && f.disk != 0 {
		return quorum.Health{}
	}
	silent := s.now() - f.heard
	return quorum.Health{Up: silent < exclusionDelay, DownFor: silent, Incarnation: f.incarnation, Leaving: f.leaving, Complete: s.filled(nil, m)}
}

// completeAs returns the version through which f has all that m has to have for rules, which may be nil, to come
// into force. A payload that only absent copies have is no part of that, for as long as they stay copies.
func (s *followerSet) completeAs(f *follower, rules *record.Rules, m *record.Member) uint64 {
	if m.Witness || rules.GetForfeit() {
		return f.completeThrough
	}
	if f.availableThrough == 0 || slices.ContainsFunc(s.log.point.Rules.Members, func(old *record.Member) bool {
		next := rules.Member(old.Node)
		dropped := rules != nil && (next == nil || next.Witness)
		return !old.Witness && !slices.Contains(f.lacking, old.Node) && (dropped || s.up(s.byNode[old.Node]))
	}) {
		return f.dataThrough
	}
	return f.availableThrough
}

// filled reports whether m has all that it must have for rules, which may be nil, to come into force.
// The opening batch must be among that, since an adopted one before it may lack payloads.
func (s *followerSet) filled(rules *record.Rules, m *record.Member) bool {
	f := s.byNode[m.Node]
	return s.up(f) && f.disk == m.Disk && f.joined != 0 && s.completeAs(f, rules, m) >= max(f.joined, s.log.opening) &&
		(f.incarnation == 0 || f.incarnation == f.stored.incarnation)
}

// fullCopyBesides returns some other voting copy that has all its data and keeps up, or nil.
func (s *followerSet) fullCopyBesides(node string) *follower {
	for _, m := range s.log.point.Rules.Members {
		if f := s.byNode[m.Node]; m.Node != node && quorum.MayCoordinate(m) && s.filled(nil, m) &&
			f.dataThrough != 0 && (f.laggingSince == 0 || s.now()-f.laggingSince < wire.LeaseTime) {
			return f
		}
	}
	return nil
}

// least returns the least of something over all followers.
func (s *followerSet) least(of func(*follower) uint64) uint64 {
	least := uint64(math.MaxUint64)
	for _, f := range s.byNode {
		least = min(least, of(f))
	}
	return least
}
