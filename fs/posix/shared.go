package posix

// What a successor must know even if this process crashes is kept in shared memory as it changes: which changes have
// yet to commit, who holds locks or has lost them, and which handles have failed.

import (
	"syscall"

	"votefs/fs/schema"
	"votefs/fs/shm"
)

// Shared is one mount's tables. The zero Shared keeps nothing.
type Shared struct {
	changes   *shm.Table[changeSlot]
	locks     *shm.Table[lockSlot]
	failures  *shm.Table[failureSlot]
	lockFiles *shm.Table[lockFileSlot]
}

// NewShared opens the tables in a Region.
func NewShared(r *shm.Region) Shared {
	return Shared{
		shm.NewTable[changeSlot](r, shm.Changes), shm.NewTable[lockSlot](r, shm.Locks),
		shm.NewTable[failureSlot](r, shm.Failures), shm.NewTable[lockFileSlot](r, shm.LockFiles),
	}
}

// A changeSlot is a change that has not committed: its inode and directories, and its creator if it has one.
type changeSlot struct {
	inodes  [3]uint64
	creator creator
}

// A lockSlot is an advisory lock, held or lost. With no inode, it is a process that has lost a lock file.
type lockSlot struct {
	ino, owner, handle, start, end uint64
	pid, shell                     uint32
	exclusive, flock, lost         bool
}

func lockSlots(ino uint64, locks schema.Locks, lost bool) (slots []lockSlot) {
	for _, l := range locks {
		slots = append(slots, lockSlot{ino, l.Owner, l.Handle, l.Start, l.End, l.Pid, 0, l.Kind == schema.Exclusive, l.Flock, lost})
	}
	return slots
}

func (s lockSlot) lock(session string) schema.Lock {
	l := schema.Lock{Session: session, Owner: s.owner, Handle: s.handle, Start: s.start, End: s.end, Pid: s.pid, Flock: s.flock, Kind: schema.Shared}
	if s.exclusive {
		l.Kind = schema.Exclusive
	}
	return l
}

// A failureSlot is an open inode's generation, if that is not 0; or an inode whose next fsync must fail; or the root of
// a tree whose next Sync must.
type failureSlot struct {
	ino        uint64
	generation int
	unreported bool
	wholeTree  bool
}

type lockFileSlot struct {
	key            shm.Key
	child          schema.Child
	process, shell uint32
	madeAt         int64
}

// track is session.Options.Pending.
func (t *Tree) track(note any) (settled func()) {
	c, ok := note.(change)
	if !ok || t.options.Shared.changes == nil {
		return nil
	}
	slot := t.options.Shared.changes.Put(changeSlot{c.inodes(), c.creator})
	return func() { t.options.Shared.changes.Free(slot) }
}

// failLocked makes the present handles of an inode fail.
func (t *Tree) failLocked(o *opened) {
	o.generation++
	t.options.Shared.failures.Replace(&o.slots, failureSlot{ino: o.ino, generation: o.generation})
}

// reportLoss returns EIO, once, for an inode whose changes were lost in a crash, as Linux does after a failed writeback.
// A program may have closed the file, and come back to it only to sync it or to put it in another's place.
func (t *Tree) reportLoss(ino uint64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	slot, lost := t.unreported[ino]
	if !lost {
		return nil
	}
	t.options.Shared.failures.Free(slot)
	delete(t.unreported, ino)
	return syscall.EIO
}

func (t *Tree) noteCrashLocked() {
	if t.lostInCrash == nil {
		t.lostInCrash = []shm.Slot{t.options.Shared.failures.Put(failureSlot{ino: t.root, wholeTree: true})}
	}
}

// reportCrash returns true, once, after a crash in which the tree lost changes.
func (t *Tree) reportCrash() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	lost := t.lostInCrash != nil
	t.options.Shared.failures.Replace(&t.lostInCrash)
	t.lostInCrash = nil
	return lost
}

func (t *Tree) hasUnreported(ino uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, lost := t.unreported[ino]
	return lost
}
