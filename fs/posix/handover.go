package posix

// A mount's trees move to another process in one of two ways. After Suspend, each goes on with the same session, and
// nothing is lost. After a crash each starts a new one, so its advisory locks and its uncommitted changes are gone: the
// handles concerned fail, and processes that have lost locks are blocked, as after a cut-off.

import (
	"context"
	"encoding/gob"
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"votefs/fs/kernelcache"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/replica/wire"
	"votefs/store/base/clock"
)

// ErrLostInCrash is what the first Sync after a crash returns, if changes were pending then.
var ErrLostInCrash = errors.New("changes may have been lost in a crash")

// Saved is what Suspend leaves beyond the shared tables. Its field names are part of shm.Version.
type Saved struct {
	Session   *session.Saved
	Kernel    kernelcache.Saved
	ID        uint64
	Rooted    bool
	Lockers   []uint64 // whose stored tables may be out of date
	Orphans   []uint64 // that are held
	LateTimes map[uint64]schema.Time
	Unsaved   []session.Change
	Appending []uint64 // files whose append may have more pieces to come
	StartAt   time.Duration
}

// savedNote is a change or a locksChange.
type savedNote struct {
	Op, From, To   string
	Ino            uint64
	Process, Shell uint32
	Exclusive      bool
}

func init() { gob.RegisterName("note", savedNote{}) }

func saveNote(note any) any {
	switch c := note.(type) {
	case change:
		return savedNote{c.op, c.from, c.to, c.ino, c.creator.process, c.creator.shell, c.creator.known}
	case locksChange:
		return savedNote{Ino: c.ino}
	}
	return nil
}

func restoreNote(note any) any {
	n, ok := note.(savedNote)
	switch {
	case !ok:
		return nil
	case n.Op == "":
		return locksChange{n.Ino}
	}
	return change{n.Op, n.Ino, n.From, n.To, creator{n.Process, n.Shell, n.Exclusive}}
}

func (s *Saved) convertNotes(convert func(any) any) {
	for _, txns := range [][]session.SavedTxn{s.Session.Pending, s.Session.Replay} {
		for i := range txns {
			txns[i].Note = convert(txns[i].Note)
		}
	}
	for i := range s.Unsaved {
		s.Unsaved[i].Note = convert(s.Unsaved[i].Note)
	}
}

// Suspend ends the tree here, after its last call, and returns its state. ctx is as for Session.Suspend.
func (t *Tree) Suspend(ctx context.Context) *Saved {
	s := &Saved{ID: t.id, StartAt: t.startAt, LateTimes: map[uint64]schema.Time{}}
	t.mu.Lock()
	s.Lockers = t.lockers.Keys()
	t.suspended = true
	t.stop()
	t.mu.Unlock()
	t.background.Wait()
	s.Session = t.session.Suspend(ctx)
	s.Kernel, s.Rooted, s.Orphans = t.kernel.Save(), t.isRooted.Load(), slices.Collect(maps.Keys(t.heldOrphans))
	t.mu.Lock()
	defer t.mu.Unlock()
	for dir, late := range t.lateTimes {
		s.LateTimes[dir] = late.at
	}
	for ino, o := range t.opened {
		if o.appending != nil {
			s.Appending = append(s.Appending, ino)
		}
	}
	s.Unsaved = slices.Clone(t.unsaved)
	s.convertNotes(saveNote)
	return s
}

// Restore returns the successor of a tree. saved is nil if that ended in a crash. Reopen is to follow for each of its
// handles, and then Resume.
func Restore(open Sessions, o Options, saved *Saved) (*Tree, error) {
	t, err := newIdle(open, o, true)
	if err != nil {
		return nil, err
	}
	t.restored = saved
	if saved == nil {
		return t, nil
	}
	saved.convertNotes(restoreNote)
	t.id = saved.ID
	for _, diverted := range saved.Unsaved {
		t.noteUnsavedLocked(diverted) // nothing else runs yet
	}
	t.isRooted.Store(saved.Rooted)
	t.kernel.Restore(saved.Kernel)
	t.session.Restore(saved.Session)
	for _, ino := range saved.Orphans {
		t.heldOrphans[ino] = true
		t.session.Rehold(schema.OpenKey(ino))
	}
	for dir, at := range saved.LateTimes {
		t.lateTimes[dir] = lateTime{at: at}
		t.timesDue.Notify()
	}
	if len(saved.Session.Pending)+len(saved.Session.Replay) > 0 {
		t.options.Holders.guard(t) // any of them may have been made under another container's lock
	}
	return t, nil
}

// Generation is for Reopen.
func (f *File) Generation() int { return f.generation }

// Reopen returns a handle that the predecessor had open. bare says that it came from Handle.
func (t *Tree) Reopen(ino uint64, generation int, bare bool) *File {
	f := t.Handle(ino)
	f.generation, f.bare = generation, bare
	if !bare {
		t.kernel.Reopen(ino)
		t.session.Rehold(schema.OpenKey(ino))
		f.opened.holds++ // nothing else runs yet
		f.unused.Store(true)
	}
	return f
}

// Resume takes in what the predecessor of a mount's trees left in the shared tables, and starts them. endedAt is when
// that process ended, by clock.Boot.
func Resume(trees []*Tree, endedAt time.Duration) {
	if len(trees) == 0 {
		return
	}
	o := trees[0].options
	for _, t := range trees {
		t.inheritFailures()
		t.inheritLocks()
	}
	for _, s := range o.Shared.locks.Inherited() {
		if s.ino == 0 {
			o.Holders.lost.addName("", creator{s.pid, s.shell, true}, o.Processes)
		}
	}
	for _, t := range trees {
		if t.restored == nil {
			t.loseChanges()
			t.loseLocks()
			// The new session frees the old one's locks at once, and the kernel may trust what it has until the old lease ends.
			t.startAt = endedAt + wire.LeaseTime
		} else {
			t.startAt = t.restored.StartAt
			t.resumeAppends(t.restored.Appending)
		}
		t.session.Start(t.startAt - clock.Boot())
		if t.restored != nil {
			t.finishInherited(t.restored)
		}
		t.restored = nil
		t.startBackground()
	}
	o.Shared.changes.DropInherited()
	o.Shared.locks.DropInherited()
	o.Shared.failures.DropInherited()
	o.Shared.lockFiles.DropInherited()
}

func (t *Tree) inheritFailures() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range t.options.Shared.failures.Inherited() {
		if s.wholeTree && s.ino == t.root {
			t.noteCrashLocked()
		} else if s.unreported && !t.IsForeign(s.ino) {
			t.noteUnreportedLocked(s.ino)
		} else if o := t.opened[s.ino]; o != nil && s.generation > o.generation {
			o.generation = s.generation - 1
			t.failLocked(o)
		}
	}
}

func (t *Tree) noteUnreportedLocked(ino uint64) {
	if _, noted := t.unreported[ino]; !noted {
		t.unreported[ino] = t.options.Shared.failures.Put(failureSlot{ino: ino, unreported: true})
	}
}

func (t *Tree) inheritLocks() {
	owner, held, lost := t.session.Owner(), map[uint64]schema.Locks{}, map[uint64]schema.Locks{}
	for _, s := range t.options.Shared.locks.Inherited() {
		if s.lost {
			lost[s.ino] = append(lost[s.ino], s.lock(owner))
		} else {
			held[s.ino] = held[s.ino].Set(s.lock(owner))
		}
	}
	var files []lockFile
	for _, s := range t.options.Shared.lockFiles.Inherited() {
		if !t.IsForeign(s.key.Dir) {
			key, by := schema.NameKey(s.key.Dir, s.key.Name()), creator{s.process, s.shell, true}
			// No count of outages is that, so the next change looks whether the name still stands.
			files = append(without(files, key), lockFile{key, s.child, by, time.Unix(0, s.madeAt), math.MaxUint64})
		}
	}
	t.editLockFiles(func([]lockFile) []lockFile { return files })
	t.mu.Lock()
	defer t.mu.Unlock()
	for ino, o := range t.opened {
		if len(held[ino]) > 0 {
			t.setHeldLocked(t.lockerOfLocked(o), held[ino])
		}
		if len(lost[ino]) > 0 {
			t.options.Holders.lost.addLocks(ino, lost[ino], t.options.Processes)
		}
	}
}

// loseChanges deals with the changes that the predecessor did not know to have committed. Some may have.
func (t *Tree) loseChanges() {
	inodes := map[uint64]bool{}
	for _, s := range t.options.Shared.changes.Inherited() {
		if !t.IsForeign(s.inodes[0]) {
			if s.creator.known {
				t.options.Holders.lost.addName("", s.creator, t.options.Processes)
			}
			for _, ino := range s.inodes {
				inodes[ino] = true
			}
		}
	}
	delete(inodes, 0)
	if len(inodes) == 0 {
		return
	}
	t.options.Log.Error("changes that were not synced may have been lost in the crash; their files give EIO",
		"inodes", slices.Sorted(maps.Keys(inodes))[:min(len(inodes), 16)], "count", len(inodes))
	t.loseLockFiles() // any of them may have been meant to guard those changes, or be one
	t.mu.Lock()
	defer t.mu.Unlock()
	t.noteCrashLocked()
	for ino := range inodes {
		t.noteUnreportedLocked(ino)
		if o := t.opened[ino]; o != nil && o.holds > 0 { // a directory can still be listed
			t.failLocked(o)
		}
	}
}

// resumeAppends keeps other mounts from coming between the pieces of an append. Nothing else runs yet.
func (t *Tree) resumeAppends(inodes []uint64) {
	for _, ino := range inodes {
		if o := t.opened[ino]; o != nil {
			a := &appending{}
			a.retention = t.session.RetainAgain(schema.Body(ino), func() { t.finishAppend(o, a) })
			o.appending = a
		}
	}
}

// finishInherited does the background work that the predecessor may have left undone.
func (t *Tree) finishInherited(saved *Saved) {
	t.mu.Lock()
	for _, ino := range saved.Lockers {
		o := t.useLocked(ino)
		t.lockerOfLocked(o).dependency = t.options.Holders.dependencyOf(t)
		defer func() {
			t.republish(ino)
			t.mu.Lock()
			defer t.mu.Unlock()
			t.unuseLocked(o)
		}()
	}
	if len(saved.Lockers) > 0 {
		t.spawnLocked(func() { t.retry("withdraw waits for locks", t.withdrawEndedWaits) })
	}
	if unsaved := slices.Clone(t.unsaved); len(unsaved) > 0 {
		t.spawnLocked(func() { t.divert(unsaved) })
	}
	t.mu.Unlock()
}

func (t *Tree) withdrawEndedWaits() error {
	return t.run(t.ctx, func(tx Txn) error {
		live, _ := tx.waitsOf(tx.Owner()) // its own are in memory
		return tx.editWaits(func(waits []schema.Wait) []schema.Wait {
			return slices.DeleteFunc(waits, func(w schema.Wait) bool { return !slices.Contains(live, w) })
		})
	})
}
