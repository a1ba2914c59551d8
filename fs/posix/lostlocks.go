package posix

import (
	"context"
	"slices"
	"sync"
	"time"

	"votefs/fs/schema"
	"votefs/fs/shm"
)

// lostNameTime is how long a process is refused, from its first refusal, for the loss of a name that it
// made exclusively. The name may have been no lock, and then it will never be removed.
const lostNameTime = 10 * time.Second

// Processes describes the programs that use a mount. A call's context names its thread, if it has a
// method Pid() uint32. No method is called under a mutex.
type Processes interface {
	// Lineage returns a thread's process and then its ancestors, or nil if it has exited.
	Lineage(thread uint32) []uint32
	// Using returns the processes that have an inode open.
	Using(ino uint64) []uint32
	// Creator returns a thread's process, and its parent if that is a shell, or else the process again.
	Creator(thread uint32) (process, shell uint32)
}

// unrelated is Processes for callers that have one thread each, and neither parents nor shared descriptors.
type unrelated struct{}

func (unrelated) Lineage(thread uint32) []uint32                { return []uint32{thread} }
func (unrelated) Using(uint64) []uint32                         { return nil }
func (unrelated) Creator(thread uint32) (process, shell uint32) { return thread, thread }

func threadOf(ctx context.Context) (thread uint32, known bool) {
	caller, known := ctx.(interface{ Pid() uint32 })
	if !known {
		return 0, false
	}
	return caller.Pid(), true
}

// A creator is who made a name exclusively, as lock files and lock directories are made.
type creator struct {
	process, shell uint32
	known          bool
}

func (t *Tree) creatorOf(ctx context.Context) (m creator) {
	var thread uint32
	thread, m.known = threadOf(ctx)
	if m.known {
		m.process, m.shell = t.options.Processes.Creator(thread)
	}
	return m
}

// A lostLock blocks the processes that have lost it, and their descendants: they can change nothing until
// they let go of it. They believe that they still have it, and another mount may.
type lostLock struct {
	holders func() []uint32 // may be slow the first time

	// For advisory locks: those of the inode that have yet to be let go of.
	ino   uint64
	locks schema.Locks

	// For lock files and lock directories: the keys of those that have yet to be removed.
	creator   creator
	names     map[string]bool
	refusedAt time.Time
}

// lostLocks is the locks that a mount has lost. mu guards all of it and of each lostLock, and may be taken under any
// other mutex, so Processes is never called under it.
type lostLocks struct {
	mu     sync.Mutex
	all    []*lostLock
	added  uint64
	shared *shm.Table[lockSlot]
	slots  []shm.Slot
}

// share follows each change, under mu.
func (ls *lostLocks) share() {
	var slots []lockSlot
	for _, b := range ls.all {
		slots = append(slots, lockSlots(b.ino, b.locks, true)...)
		if b.creator.known {
			slots = append(slots, lockSlot{pid: b.creator.process, shell: b.creator.shell, lost: true})
		}
	}
	ls.shared.Replace(&ls.slots, slots...)
}

// drop needs mu.
func (ls *lostLocks) drop(ended func(*lostLock) bool) {
	if len(ls.all) > 0 {
		ls.all = slices.DeleteFunc(ls.all, ended)
		ls.share()
	}
}

// state returns whether any locks are lost, and a count that rises with each new one.
func (ls *lostLocks) state() (some bool, added uint64) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return len(ls.all) > 0, ls.added
}

func (ls *lostLocks) add(b *lostLock, holders func() []uint32) {
	b.holders = sync.OnceValue(holders)
	ls.all, ls.added = append(ls.all, b), ls.added+1
	ls.share()
	go b.holders() // now, or a process that came later would be taken for a holder
}

// addLocks blocks the holders of an inode's locks. A flock belongs to all who share its descriptor, and
// the process that asked for it has often exited.
func (ls *lostLocks) addLocks(ino uint64, locks schema.Locks, processes Processes) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	var pids []uint32
	for _, l := range locks {
		pids = append(pids, l.Pid)
	}
	for _, pid := range slices.Compact(slices.Sorted(slices.Values(pids))) {
		own := locks.Without(func(l schema.Lock) bool { return l.Pid != pid })
		shared := slices.ContainsFunc(own, func(l schema.Lock) bool { return l.Flock })
		ls.add(&lostLock{ino: ino, locks: own}, func() []uint32 {
			if shared {
				return append(processes.Using(ino), pid)
			}
			return []uint32{pid}
		})
	}
}

// addName blocks the creator of a name. One that has exited, as mkdir does, made it for its shell.
func (ls *lostLocks) addName(key string, m creator, processes Processes) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, b := range ls.all {
		if b.creator == m && b.refusedAt.IsZero() {
			b.names[key] = true
			return
		}
	}
	ls.add(&lostLock{creator: m, names: map[string]bool{key: true}}, func() []uint32 {
		if processes.Lineage(m.process) == nil {
			return []uint32{m.shell}
		}
		return []uint32{m.process}
	})
}

// release applies to the lost locks of an inode what a process has done to those it believes it holds.
func (ls *lostLocks) release(ino uint64, edit func(schema.Locks) schema.Locks) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.drop(func(b *lostLock) bool {
		if b.ino != ino || b.creator.known {
			return false
		}
		b.locks = edit(b.locks)
		return len(b.locks) == 0
	})
}

// forgetName records that a lost name has been removed, as far as the holders of the chosen locks know.
func (ls *lostLocks) forgetName(key string, among func(*lostLock) bool) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.drop(func(b *lostLock) bool {
		if !b.names[key] || !among(b) {
			return false
		}
		delete(b.names, key)
		return len(b.names) == 0
	})
}

// heldBy returns the lost locks that block a thread, and the count of state as it was before it looked.
func (ls *lostLocks) heldBy(thread uint32, processes Processes) (found []*lostLock, added uint64) {
	ls.mu.Lock()
	ls.drop(func(b *lostLock) bool { return !b.refusedAt.IsZero() && time.Since(b.refusedAt) > lostNameTime })
	all, added := slices.Clone(ls.all), ls.added
	ls.mu.Unlock()
	if len(all) == 0 {
		return nil, added
	}
	lineage := append(processes.Lineage(thread), thread)
	for _, b := range all {
		switch holders := b.holders(); {
		case slices.ContainsFunc(holders, func(pid uint32) bool { return slices.Contains(lineage, pid) }):
			found = append(found, b)
		case b.creator.known && holders[0] != 0 && processes.Lineage(holders[0]) == nil:
			ls.mu.Lock()
			ls.drop(func(o *lostLock) bool { return o == b })
			ls.mu.Unlock()
		}
	}
	return found, added
}

// refuse records that a process that has lost these locks has been refused a change.
func (ls *lostLocks) refuse(found []*lostLock, c change) {
	ls.mu.Lock()
	for _, b := range found {
		if b.creator.known && b.refusedAt.IsZero() {
			b.refusedAt = time.Now()
		}
	}
	ls.mu.Unlock()
	if c.removesName() {
		ls.forgetName(c.from, func(b *lostLock) bool { return slices.Contains(found, b) })
	}
}
