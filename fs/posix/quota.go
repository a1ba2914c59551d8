package posix

// What counts against a quota is the inodes, the root aside, and the pages that hold data in each.

import (
	"context"
	"slices"
	"syscall"
	"time"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/wake"
)

// reapingWait outlasts the destruction of the orphans that nobody holds.
const reapingWait = reapAfter + 3*reapEvery

// exempt is the context of work that no quota may stop.
type exempt struct{ context.Context }

// Usage returns what an inode counts for.
func (n *Inode) Usage() (bytes, files int64) {
	if schema.IsRoot(n.Ino) {
		return 0, 0
	}
	return int64(n.Pages * schema.PageSize), 1
}

// recount has an inode count for so much from now on.
func (tx Txn) recount(n *Inode, bytes, files int64) {
	tx.Grow(bytes-n.countedBytes, files-n.countedFiles)
	n.countedBytes, n.countedFiles = bytes, files
}

// awaitReaping follows a refusal by the quota, and reports whether to try again. Files that have just been removed still count,
// and a program that has made room expects to have it.
func (t *Tree) awaitReaping(ctx context.Context) bool {
	var orphans []string
	if t.run(ctx, func(tx Txn) error {
		orphans = nil
		for _, e := range tx.Scan(schema.Orphans, orphansBatch) {
			orphans = append(orphans, e.Key)
		}
		return nil
	}) != nil {
		return false
	}
	t.mu.Lock()
	changed := !slices.Equal(orphans, t.awaitedOrphans)
	if changed {
		t.awaitedOrphans, t.awaitedSince = orphans, time.Now()
	}
	wait := len(orphans) > 0 && time.Since(t.awaitedSince) < reapingWait
	t.mu.Unlock()
	return wait && wake.Sleep(ctx, reapEvery/10) || !wait && changed
}

// Space is a container's size and what is left, within its quota if it has one.
type Space struct {
	TotalBytes, FreeBytes uint64
	AvailableBytes        uint64 // no more than the disks have
	TotalFiles, FreeFiles uint64 // 0 without a limit

	limited bool // by a quota on bytes
}

// Space never waits.
func (t *Tree) Space() Space {
	total, free := t.session.Space()
	s, account := Space{TotalBytes: total, FreeBytes: free, AvailableBytes: free}, t.session.Account()
	bytes, files := account.Room()
	if limit := account.GetQuota().GetBytes(); limit > 0 {
		s.TotalBytes, s.FreeBytes, s.limited = uint64(limit), uint64(max(bytes, 0)), true
		s.AvailableBytes = min(free, s.FreeBytes)
	}
	if limit := account.GetQuota().GetFiles(); limit > 0 {
		s.TotalFiles, s.FreeFiles = uint64(limit), uint64(max(files, 0))
	}
	return s
}

// refusal returns why there is no room for so many bytes, or nil.
func (s Space) refusal(bytes uint64) error {
	switch {
	case bytes <= s.AvailableBytes:
		return nil
	case s.AvailableBytes == s.FreeBytes && s.limited:
		return syscall.EDQUOT
	}
	return syscall.ENOSPC
}

// checkRoom refuses what would add to a container that has no room for it. The session does that for payloads alone,
// since it cannot tell a new name from a rename. A size of 0 means that none has been heard of yet.
func (t *Tree) checkRoom(bytes int) error {
	if total, free := t.session.Space(); total > 0 && free <= uint64(bytes) {
		return session.ErrNoSpace
	}
	return nil
}
