package coordinator

// The commit order (weighted voting 3.1). Versions are consecutive, batches commit in their order, and the log
// holds every batch that has not committed.

import (
	"slices"
	"time"

	"votefs/store/base/clock"
	"votefs/store/record"
)

const (
	maxBatchBytes = 4 << 20
	// With this many batches uncommitted, work piles up into the next: this is group commit.
	maxUncommitted = 3
	// Bulky batches do not count, up to this many in all. Disks take them faster in fewer, larger syncs.
	maxInFlight = 8
	// Committed batches are kept for slower representatives, within these bounds. One that needs an
	// older batch rejoins at the commit point, with a hole.
	maxKeptBytes = 80 << 20
	maxKeptTime  = 2 * time.Second
	// The epoch table keeps at least keptEpochs, and all that an absent member needs up to maxEpochs. A member that
	// has missed more cannot show that its history is this one, and must be replaced.
	keptEpochs = 128
	maxEpochs  = 16 << 10
)

// slot is a batch in the commit order.
type slot struct {
	batch               *record.Batch
	payloads            [][]byte // one for each of batch.Fresh, and nil if it is lost
	bytes, payloadBytes int
	origin              string      // the node from which most of the payloads came, if there is a chain
	chain               []*follower // the order in which the other copies pass them on, or nil
	bulky               bool        // it is nearly all payloads, which add nothing to the intents that a promise must carry
	since               time.Duration
	done                []func() // to be run once the batch has committed
}

// commitLog is the recent batches, and how far they have committed. Coordinator.mu guards it.
type commitLog struct {
	now      clock.Clock
	point    *record.Point   // the commit point, with the rules in force
	table    []*record.Epoch // the owners of all versions, uncommitted ones too
	slots    []*slot         // the last of which is at version last
	bytes    int             // of all slots
	last     uint64
	proposal *record.Batch // an uncommitted change of the rules
	rulesAt  uint64        // the version at which the rules in force committed, if in this epoch

	opening       uint64 // the version of this epoch's first batch
	lacksPayloads bool   // some batch that was adopted before it did
}

// openLog returns a log that goes on from point with the adopted batches, and then the opening batch of epoch.
func openLog(now clock.Clock, epoch uint64, point *record.Point, adopted []*slot) *commitLog {
	l := &commitLog{now: now, point: point, table: point.Epochs, last: point.Version}
	for _, s := range adopted {
		l.append(s)
		l.lacksPayloads = l.lacksPayloads || slices.ContainsFunc(s.payloads, func(data []byte) bool { return data == nil })
	}
	l.opening = l.last + 1
	l.append(&slot{batch: &record.Batch{Epoch: epoch, Version: l.opening}})
	return l
}

func (l *commitLog) oldest() uint64 { return l.last + 1 - uint64(len(l.slots)) }

func (l *commitLog) at(version uint64) *slot { return l.slots[version-l.oldest()] }

func (l *commitLog) uncommitted() []*slot { return l.slots[l.point.Version+1-l.oldest():] }

// allRules returns the rules in force and those that are proposed, which may be nil.
func (l *commitLog) allRules() []*record.Rules {
	return []*record.Rules{l.point.Rules, l.proposal.GetRules()}
}

// hasRoom reports whether another batch may be ordered now. None may behind a change of the rules.
func (l *commitLog) hasRoom() bool {
	counted := 0
	for _, s := range l.uncommitted() {
		if !s.bulky {
			counted++
		}
	}
	return l.proposal == nil && len(l.uncommitted()) < maxInFlight && counted < maxUncommitted
}

// append takes the batch of the next version.
func (l *commitLog) append(s *slot) {
	for _, e := range s.batch.GetFacts().GetEntries() {
		s.bytes += e.Weight()
	}
	factBytes := s.bytes
	for _, data := range s.payloads {
		s.payloadBytes += len(data)
	}
	s.bytes += s.payloadBytes
	s.bulky = s.bytes >= maxBatchBytes/4 && factBytes <= s.bytes/16
	s.since = l.now()
	l.slots, l.bytes, l.last = append(l.slots, s), l.bytes+s.bytes, s.batch.Version
	l.table = record.Extend(l.table, s.batch)
	if s.batch.Rules != nil {
		l.proposal = s.batch
	}
}

// commit moves the commit point to version, a batch at a time. After each it calls rulesChanged if that was the
// proposal, and then the batch's own callbacks.
func (l *commitLog) commit(version uint64, rulesChanged func(old *record.Rules)) {
	for l.point.Version < version {
		s, old := l.at(l.point.Version+1), l.point.Rules
		l.point = l.point.After(s.batch)
		if s.batch == l.proposal {
			l.proposal, l.rulesAt = nil, l.point.Version
			rulesChanged(old)
		}
		for _, done := range s.done {
			done()
		}
		s.done = nil
	}
}

// trim drops the committed batches that are stored everywhere, or have been kept for long enough.
func (l *commitLog) trim(everywhere uint64) {
	for now := l.now(); l.oldest() <= l.point.Version; {
		s := l.slots[0]
		if s.batch.Version > everywhere && l.bytes <= maxKeptBytes && now-s.since <= maxKeptTime {
			break
		}
		l.slots[0], l.slots, l.bytes = nil, l.slots[1:], l.bytes-s.bytes
	}
}

// horizon returns the version below which the epoch table is to be forgotten, or 0 if it is to stay. No
// representative has a hole up to complete.
func (l *commitLog) horizon(complete uint64) uint64 {
	n := len(l.table)
	if n < 2*keptEpochs {
		return 0
	}
	horizon := max(min(complete, l.table[n-keptEpochs].First), l.table[max(0, n-maxEpochs)].First)
	if horizon < l.table[1].First {
		return 0
	}
	return horizon
}
