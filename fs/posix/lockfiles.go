package posix

import (
	"regexp"
	"slices"
	"time"

	"votefs/fs/schema"
	"votefs/fs/shm"
)

// A lock file that has committed can still be lost while its mount is cut off, to a program that takes it for stale.
// Most names that are made exclusively are no locks and are never removed, so only those that look like one are followed.

const (
	maxLockFiles   = 16
	lockFileMaxAge = time.Hour
)

var lockLike = regexp.MustCompile(`(?i)lock|lck|\.pid$`)

// A lockFile is a name that a process on this mount has made exclusively, and that the mount has not removed.
type lockFile struct {
	key     string
	child   schema.Child
	creator creator
	madeAt  time.Time
	outages uint64 // the session's count when the name was last seen to stand
}

// lockFiles returns a list that is never changed.
func (t *Tree) lockFiles() []lockFile {
	if files := t.madeLocks.Load(); files != nil {
		return *files
	}
	return nil
}

func (t *Tree) editLockFiles(edit func([]lockFile) []lockFile) {
	t.mu.Lock()
	defer t.mu.Unlock()
	files := edit(slices.DeleteFunc(slices.Clone(t.lockFiles()), func(f lockFile) bool { return time.Since(f.madeAt) > lockFileMaxAge }))
	files = files[max(0, len(files)-maxLockFiles):]
	t.madeLocks.Store(&files)
	slots := make([]lockFileSlot, len(files))
	for i, f := range files {
		slots[i] = lockFileSlot{shm.KeyOf(schema.Inode(f.key), schema.Name(f.key)), f.child, f.creator.process, f.creator.shell, f.madeAt.UnixNano()}
	}
	t.options.Shared.lockFiles.Replace(&t.lockFileSlots, slots...)
}

func without(files []lockFile, keys ...string) []lockFile {
	return slices.DeleteFunc(files, func(f lockFile) bool { return slices.Contains(keys, f.key) })
}

// followLockFiles has a change diverted if a lock file that may guard it is lost first, and notes what it does to them.
func (tx Txn) followLockFiles(c change) {
	t, removes := tx.tree, false
	for _, f := range t.lockFiles() {
		if time.Since(f.madeAt) < lockFileMaxAge && (f.key != c.from && f.key != c.to || c.removesName()) {
			tx.Assume(f.key, f.child.Encode())
		}
		removes = removes || f.key == c.from || f.key == c.to
	}
	if removes {
		tx.Then(func(time.Duration) {
			t.editLockFiles(func(files []lockFile) []lockFile { return without(files, c.from, c.to) })
		})
	}
	if c.creator.known && lockLike.MatchString(schema.Name(c.from)) {
		child, _ := tx.Child(c.from) // the transaction's own
		made := lockFile{c.from, child, c.creator, time.Now(), tx.Outages()}
		tx.Then(func(time.Duration) { t.editLockFiles(func(files []lockFile) []lockFile { return append(files, made) }) })
	}
}

// checkLockFiles blocks the creators of those that have gone during an outage. It returns errUnchecked if it has looked at any.
func (tx Txn) checkLockFiles() error {
	t, outages := tx.tree, tx.Outages()
	files := t.lockFiles()
	i := slices.IndexFunc(files, func(f lockFile) bool { return f.outages != outages })
	if i < 0 {
		return nil
	}
	f := files[i]
	child, err := tx.Child(f.key)
	if err != nil {
		return err
	}
	tx.Then(func(time.Duration) {
		if child != f.child && time.Since(f.madeAt) < lockFileMaxAge {
			t.options.Holders.lost.addName(f.key, f.creator, t.options.Processes)
		}
		t.editLockFiles(func(files []lockFile) []lockFile {
			f.outages = outages
			if child != f.child {
				return without(files, f.key)
			}
			return append(without(files, f.key), f)
		})
	})
	return errUnchecked
}

// loseLockFiles blocks the creators of all, after a change has been diverted that any may have guarded.
func (t *Tree) loseLockFiles() {
	t.editLockFiles(func(files []lockFile) []lockFile {
		for _, f := range files {
			t.options.Holders.lost.addName(f.key, f.creator, t.options.Processes)
		}
		return nil
	})
}
