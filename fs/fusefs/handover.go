package fusefs

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"maps"
	"slices"
	"time"

	"votefs/fs/posix"
	"votefs/fs/shm"
)

// HandoverVersion is the version of the state that this release leaves to a successor, and the only one that it reads.
const HandoverVersion = shm.Version

// settleTimeout is how long a mount that is being handed over tries to commit what is pending. The rest goes with it.
const settleTimeout = 400 * time.Millisecond

// A record is what Suspend leaves beyond the shared tables. Its field names are part of shm.Version.
type record struct {
	Trees    map[uint16]*posix.Saved
	Requests [][]byte
	Written  []uint64 // those of the requests that have only their sync left to do
	Listings []savedListing
}

type savedListing struct {
	Ino, First uint64
	Names      []string
}

// A handleSlot is an open file or directory.
type handleSlot struct {
	number, ino   uint64
	generation    int
	opener        uint32
	direct, isDir bool
	adrift        bool // as in directory
}

// CheckHandover says why the mount would not outlive Suspend, if it would not.
func (m *Mounted) CheckHandover() error {
	if !m.device.Held() {
		return errors.New("its watchdog process could not be started")
	}
	return m.handler.region.Check()
}

// Suspend stops serving and leaves the mount, with all that is open, locked or pending in it, to the next process that
// mounts with its Identity. Calls wait until then. If it fails, that process finds what a crash would leave.
func (m *Mounted) Suspend() error {
	h := m.handler
	h.suspended.Store(true)
	m.device.ExpectSuccessor()
	r := record{Requests: h.pump.Suspend(m.stopCalls)}
	ctx, cancel := context.WithTimeout(context.Background(), settleTimeout)
	defer cancel()
	r.Trees = h.router.Suspend(ctx)
	for unique := range h.written.Range {
		r.Written = append(r.Written, unique.(uint64))
	}
	r.Listings = h.listings.save()
	var encoded bytes.Buffer
	if err := gob.NewEncoder(&encoded).Encode(r); err != nil {
		return err
	}
	return h.region.LeaveRecord(encoded.Bytes())
}

// resume takes on what a predecessor has left, and reports whether that came from Suspend and not from a crash.
func (h *handler) resume(endedAt time.Duration) (suspended bool) {
	var r record
	encoded, err := h.region.TakeRecord()
	if err == nil && encoded != nil {
		err = gob.NewDecoder(bytes.NewReader(encoded)).Decode(&r)
	}
	if err != nil {
		h.options.Log.Error("cannot read what the last process handed over, so it counts as having crashed", "error", err)
		r = record{}
	}
	suspended = err == nil && encoded != nil
	h.router.Restore(r.Trees)
	for _, unique := range r.Written {
		h.written.Store(unique, nil)
	}
	h.listings.restore(r.Listings)
	for _, s := range h.shared.Inherited() {
		s.adrift = s.adrift || !suspended
		h.reopen(s)
	}
	h.shared.DropInherited()
	posix.Resume(h.router.Trees(), endedAt)
	h.pump.Resume(r.Requests)
	return suspended
}

func (h *handler) reopen(s handleSlot) {
	// A RELEASE that is served again must not find a new handle under its number.
	h.lastHandle.Store(max(h.lastHandle.Load(), s.number+1<<32))
	if h.files.get(s.number) != nil || h.dirs.get(s.number) != nil {
		return
	}
	f := h.router.Tree(s.ino).Reopen(s.ino, s.generation, s.isDir)
	if s.isDir {
		d := &directory{File: f, listing: h.listings.open(s.ino), slot: h.shared.Put(s)}
		d.adrift.Store(s.adrift)
		h.dirs.set(s.number, d)
	} else {
		h.files.set(s.number, &file{f, s.direct, s.opener, h.shared.Put(s)})
	}
}

func (ls *listings) save() (saved []savedListing) {
	ls.mu.Lock()
	all := slices.Collect(maps.Values(ls.byInode))
	ls.mu.Unlock()
	for _, l := range all {
		if l.mu.TryLock() { // only a call that is stuck on a disk still has it
			saved = append(saved, savedListing{l.ino, l.first, slices.Clone(l.names)})
			l.mu.Unlock()
		}
	}
	return saved
}

// restore keeps the listings as if each had just been closed, though more than would be kept.
func (ls *listings) restore(saved []savedListing) {
	ls.byInode = map[uint64]*listing{}
	for _, s := range saved {
		l := &listing{ino: s.Ino, first: s.First, offsets: map[string]uint64{}, size: len(s.Names)}
		for _, name := range s.Names {
			l.offsetOf(name)
		}
		ls.byInode[l.ino], ls.kept, ls.keptNames = l, append(ls.kept, l), ls.keptNames+l.size
	}
}
