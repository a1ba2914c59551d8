package coordinator

// Locks on ranges of keys (replicated directories 4.1; weighted voting 4.2). Nothing is granted that conflicts with what
// another session holds. Sessions keep their locks until they are recalled.

import (
	"slices"

	"votefs/replica/wire"
	"votefs/store/base/span"
)

// lockTable is who holds and who awaits which keys. It knows nothing of time, streams or commits.
// Coordinator.mu guards it.
type lockTable struct {
	holders []*holder
	waiting []*lockRequest // in the order in which they came
	recalls uint64         // how many have been sent
}

// holder is one session in the lock table.
type holder struct {
	read, write span.Set       // read includes write
	recalled    []*wire.Recall // sent on its present stream, and not yet answered
	releases    uint64         // how many have come on that stream

	// contest is told that another session awaits its locks, and returns whether to recall them. It may withdraw
	// the holder's requests, and makes no other change to the table.
	contest func() bool
	send    func(*wire.Frame)
}

// lockRequest waits for all of its locks at once, behind every earlier request that conflicts with it, unless it is urgent.
// A session pins nothing while it waits, so there are no deadlocks, and nobody starves.
type lockRequest struct {
	*wire.Acquire
	holder *holder
}

// reclaim gives h exactly these locks, as at the start of a stream.
func (h *holder) reclaim(read, write []*wire.Range) {
	h.read, h.write, h.recalled, h.releases = setOf(read), setOf(write), nil, 0
}

func setOf(ranges []*wire.Range) (set span.Set) {
	for _, r := range ranges {
		set.Add(r.Keys())
	}
	return set
}

// against returns the keys that h holds in a way that conflicts with lock (replicated directories, figure 8).
func (h *holder) against(lock *wire.Lock) *span.Set {
	if lock.Write {
		return &h.read
	}
	return &h.write
}

// needs reports whether r needs some of keys: in any way, or if writeOnly to write them.
func (r *lockRequest) needs(keys span.Range, writeOnly bool) bool {
	return slices.ContainsFunc(r.Locks, func(lock *wire.Lock) bool { return (lock.Write || !writeOnly) && lock.Need.Keys().Overlaps(keys) })
}

func (r *lockRequest) conflicts(o *lockRequest) bool {
	return r.holder != o.holder && slices.ContainsFunc(r.Locks, func(lock *wire.Lock) bool { return o.needs(lock.Need.Keys(), !lock.Write) })
}

// acquire queues a request, for the next call of schedule.
func (t *lockTable) acquire(h *holder, acquire *wire.Acquire) {
	t.waiting = append(t.waiting, &lockRequest{acquire, h})
}

// withdraw forgets h's requests. It keeps its locks.
func (t *lockTable) withdraw(h *holder) {
	t.waiting = slices.DeleteFunc(t.waiting, func(r *lockRequest) bool { return r.holder == h })
}

// schedule grants every request that it can, and goes after the locks that the others wait for.
func (t *lockTable) schedule() {
	var blocked []*lockRequest
	for _, r := range slices.Clone(t.waiting) {
		if !slices.Contains(t.waiting, r) {
			continue // withdrawn earlier in this pass
		}
		waits := !r.Urgent && slices.ContainsFunc(blocked, r.conflicts)
		if !waits {
			waits = t.clearWay(r)
		}
		if waits {
			blocked = append(blocked, r)
		} else {
			t.grant(r)
		}
	}
}

// clearWay recalls the locks that conflict with r, and reports whether there are any.
func (t *lockTable) clearWay(r *lockRequest) (blocked bool) {
	for _, h := range t.holders {
		for _, lock := range r.Locks {
			if h != r.holder && h.against(lock).Overlaps(lock.Need.Keys()) {
				blocked = true
				t.recall(h, lock)
			}
		}
	}
	return blocked
}

// recall asks h for what conflicts with lock, unless an earlier recall does.
func (t *lockTable) recall(h *holder, lock *wire.Lock) {
	reachable := h.contest()
	if !reachable || slices.ContainsFunc(h.recalled, func(earlier *wire.Recall) bool {
		return earlier.Lock.Need.Keys().Covers(lock.Need.Keys()) && (earlier.Lock.Write || !lock.Write)
	}) {
		return
	}
	t.recalls++
	recall := &wire.Recall{Id: t.recalls, Lock: lock}
	h.recalled = append(h.recalled, recall)
	h.send(&wire.Frame{Recall: recall})
}

// grant gives r each lock that it needs, widened as far as nobody else holds or awaits the keys.
func (t *lockTable) grant(r *lockRequest) {
	h := r.holder
	grant := &wire.Grant{Id: r.Id}
	for _, lock := range r.Locks {
		if lock.Eager && !t.inDemand(lock.Need.Keys(), h) {
			lock = &wire.Lock{Need: lock.Need, Want: lock.Want, Narrow: lock.Narrow, Write: true}
		}
		need, keys := lock.Need.Keys(), lock.Want.Keys()
		if lock.Narrow || !keys.Covers(need) {
			keys = need
		}
		keys = keys.Intersect(wire.SessionKeys)
		for _, other := range t.holders {
			if other != h {
				keys = other.against(lock).Avoid(keys, need)
			}
		}
		for _, other := range t.waiting {
			for _, awaited := range other.Locks {
				if other.holder != h && (lock.Write || awaited.Write) {
					keys = keys.Avoid(need, awaited.Need.Keys())
				}
			}
		}
		h.read.Add(keys)
		grant.Read = append(grant.Read, wire.NewRange(keys))
		if lock.Write {
			h.write.Add(keys)
			grant.Write = append(grant.Write, wire.NewRange(keys))
		}
	}
	t.answer(r, grant)
}

// inDemand reports whether anyone but h holds or awaits some of keys.
func (t *lockTable) inDemand(keys span.Range, h *holder) bool {
	return slices.ContainsFunc(t.holders, func(other *holder) bool { return other != h && other.read.Overlaps(keys) }) ||
		slices.ContainsFunc(t.waiting, func(r *lockRequest) bool { return r.holder != h && r.needs(keys, false) })
}

func (t *lockTable) answer(r *lockRequest, grant *wire.Grant) {
	t.waiting = slices.DeleteFunc(t.waiting, func(o *lockRequest) bool { return o == r })
	grant.Releases = r.holder.releases
	r.holder.send(&wire.Frame{Grant: grant})
}

// release takes h's answer to a recall. If that is a refusal, so is the answer to all who wait to write the keys.
func (t *lockTable) release(h *holder, release *wire.Release) {
	keys := release.Keys.Keys()
	h.recalled = slices.DeleteFunc(h.recalled, func(r *wire.Recall) bool { return r.Id == release.Id })
	if !release.Refused {
		h.releases++
		h.write.Remove(keys)
		if !release.KeepRead {
			h.read.Remove(keys)
		}
		return
	}
	for _, r := range slices.Clone(t.waiting) {
		if r.holder != h && r.needs(keys, true) {
			t.answer(r, &wire.Grant{Id: r.Id, Refused: release.Keys})
		}
	}
}
