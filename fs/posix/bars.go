package posix

import (
	"context"
	"slices"
	"sync"
	"time"

	"votefs/fs/schema"
)

// nameBarTime is how long a process is refused, from its first refusal, for the loss of a name that it
// made exclusively. The name may have been no lock, and then it will never be removed.
const nameBarTime = 10 * time.Second

// Processes describes the programs that use a mount. A call's context names its thread, if it has a
// method Pid() uint32. No method is called under a mutex.
type Processes interface {
	// Lineage returns a thread's process and then its ancestors, or nil if it has exited.
	Lineage(thread uint32) []uint32
	// Using returns the processes that have an inode open.
	Using(ino uint64) []uint32
	// Maker returns a thread's process, and its parent if that is a shell, or else the process again.
	Maker(thread uint32) (process, shell uint32)
}

// unrelated is Processes for callers that have one thread each, and neither parents nor shared descriptors.
type unrelated struct{}

func (unrelated) Lineage(thread uint32) []uint32              { return []uint32{thread} }
func (unrelated) Using(uint64) []uint32                       { return nil }
func (unrelated) Maker(thread uint32) (process, shell uint32) { return thread, thread }

func threadOf(ctx context.Context) (thread uint32, known bool) {
	caller, known := ctx.(interface{ Pid() uint32 })
	if !known {
		return 0, false
	}
	return caller.Pid(), true
}

// A maker is who made a name exclusively, as lock files and lock directories are made.
type maker struct {
	process, shell uint32
	known          bool
}

func (t *Tree) makerOf(ctx context.Context) (m maker) {
	var thread uint32
	if thread, m.known = threadOf(ctx); m.known {
		m.process, m.shell = t.options.Processes.Maker(thread)
	}
	return m
}

// A bar keeps the processes that have lost a lock, and their descendants, from changing anything until
// they let go of it. They believe that they still have it, and another mount may.
type bar struct {
	holders func() []uint32 // may be slow the first time

	// For advisory locks: those of the inode that have yet to be let go of.
	ino   uint64
	locks schema.Locks

	// For lock files and lock directories: the keys of those that have yet to be removed.
	maker     maker
	names     map[string]bool
	refusedAt time.Time
}

// bars is safe for concurrent use. Its mutex may be taken under any other.
type bars struct {
	mu    sync.Mutex
	all   []*bar
	added uint64
}

// state returns whether there are any bars, and a count that rises with each new one.
func (bs *bars) state() (some bool, added uint64) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	return len(bs.all) > 0, bs.added
}

func (bs *bars) add(b *bar, holders func() []uint32) {
	b.holders = sync.OnceValue(holders)
	bs.all, bs.added = append(bs.all, b), bs.added+1
	go b.holders() // now, or a process that came later would be taken for a holder
}

// loseLocks bars the holders of an inode's locks. A flock belongs to all who share its descriptor, and
// the process that asked for it has often exited.
func (bs *bars) loseLocks(ino uint64, locks schema.Locks, processes Processes) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	var pids []uint32
	for _, l := range locks {
		pids = append(pids, l.Pid)
	}
	for _, pid := range slices.Compact(slices.Sorted(slices.Values(pids))) {
		own := locks.Without(func(l schema.Lock) bool { return l.Pid != pid })
		shared := slices.ContainsFunc(own, func(l schema.Lock) bool { return l.Flock })
		bs.add(&bar{ino: ino, locks: own}, func() []uint32 {
			if shared {
				return append(processes.Using(ino), pid)
			}
			return []uint32{pid}
		})
	}
}

// loseName bars the maker of a name. One that has exited, as mkdir does, made it for its shell.
func (bs *bars) loseName(key string, m maker, processes Processes) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	for _, b := range bs.all {
		if b.maker == m && b.refusedAt.IsZero() {
			b.names[key] = true
			return
		}
	}
	bs.add(&bar{maker: m, names: map[string]bool{key: true}}, func() []uint32 {
		if processes.Lineage(m.process) == nil {
			return []uint32{m.shell}
		}
		return []uint32{m.process}
	})
}

// letGo applies to the lost locks of an inode what a process has done to those it believes it holds.
func (bs *bars) letGo(ino uint64, edit func(schema.Locks) schema.Locks) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	bs.all = slices.DeleteFunc(bs.all, func(b *bar) bool {
		if b.ino != ino || b.maker.known {
			return false
		}
		b.locks = edit(b.locks)
		return len(b.locks) == 0
	})
}

// forgetName records that a lost name has been removed, as far as the given bars' holders know.
func (bs *bars) forgetName(key string, among func(*bar) bool) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	bs.all = slices.DeleteFunc(bs.all, func(b *bar) bool {
		if !b.names[key] || !among(b) {
			return false
		}
		delete(b.names, key)
		return len(b.names) == 0
	})
}

// against returns the bars on a thread, and the count of state as it was before it looked.
func (bs *bars) against(thread uint32, processes Processes) (found []*bar, added uint64) {
	bs.mu.Lock()
	bs.all = slices.DeleteFunc(bs.all, func(b *bar) bool { return !b.refusedAt.IsZero() && time.Since(b.refusedAt) > nameBarTime })
	all, added := slices.Clone(bs.all), bs.added
	bs.mu.Unlock()
	if len(all) == 0 {
		return nil, added
	}
	lineage := append(processes.Lineage(thread), thread)
	for _, b := range all {
		switch holders := b.holders(); {
		case slices.ContainsFunc(holders, func(pid uint32) bool { return slices.Contains(lineage, pid) }):
			found = append(found, b)
		case b.maker.known && holders[0] != 0 && processes.Lineage(holders[0]) == nil:
			bs.mu.Lock()
			bs.all = slices.DeleteFunc(bs.all, func(o *bar) bool { return o == b })
			bs.mu.Unlock()
		}
	}
	return found, added
}

// refuse records that a process under these bars has been refused a change.
func (bs *bars) refuse(found []*bar, c change) {
	bs.mu.Lock()
	for _, b := range found {
		if b.maker.known && b.refusedAt.IsZero() {
			b.refusedAt = time.Now()
		}
	}
	bs.mu.Unlock()
	if c.removesName() {
		bs.forgetName(c.from, func(b *bar) bool { return slices.Contains(found, b) })
	}
}
