package posix

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"votefs/fs/schema"
	"votefs/replica/session"
)

// A change is the note on a transaction that a user asked for. from and to are name keys.
type change struct {
	op       string
	ino      uint64
	from, to string
	creator  creator // if the name was made exclusively
}

// inodes returns those that it changes, with 0 for none.
func (c change) inodes() [3]uint64 {
	return [...]uint64{c.ino, schema.Inode(c.from), schema.Inode(c.to)}
}

func (c change) removesName() bool { return c.op == "remove" || c.op == "rename" }

func (c change) String() string {
	text := fmt.Sprintf("inode %d: %s", c.ino, c.op)
	for _, key := range []string{c.from, c.to} {
		if key != "" {
			text += fmt.Sprintf(" %q in directory %d", schema.Name(key), schema.Inode(key))
		}
	}
	return text
}

// A locksChange is the note on a transaction that stores advisory locks.
type locksChange struct{ ino uint64 }

// A diversion is what diverted transactions would have left in the map.
type diversion struct {
	changes  []change
	entries  map[string]session.Entry
	payloads map[string][]byte
	seqs     map[uint64]bool
	created  map[uint64]bool
}

func newDiversion(diverted []session.Change) *diversion {
	w := &diversion{entries: map[string]session.Entry{}, payloads: map[string][]byte{}, created: map[uint64]bool{}, seqs: map[uint64]bool{}}
	for _, d := range diverted {
		w.seqs[d.Seq] = true
		if c, ok := d.Note.(change); ok {
			w.changes = append(w.changes, c)
			w.created[c.ino] = w.created[c.ino] || c.op == "create"
		}
		for _, r := range d.Clears {
			maps.DeleteFunc(w.entries, func(key string, _ session.Entry) bool { return r.Has(key) })
		}
		for _, entry := range d.Puts {
			w.entries[entry.Key] = entry
		}
		maps.Copy(w.payloads, d.Data)
	}
	return w
}

// A divertedFile is a file that diverted transactions created or wrote.
type divertedFile struct {
	Inode
	dir    uint64 // where it got its name, if the diverted transactions say
	name   string
	writes []divertedWrite
}

type divertedWrite struct {
	offset uint64
	data   []byte
}

// files returns the files that are worth saving. Records that do not decode cannot be: this mount made them.
func (w *diversion) files() map[uint64]*divertedFile {
	files := map[uint64]*divertedFile{}
	keys := slices.Sorted(maps.Keys(w.entries))
	for _, key := range keys {
		ino, entry := schema.Inode(key), w.entries[key]
		if schema.IsPrefix(key) {
			if p, err := schema.DecodePrefix(entry.Value); err == nil {
				files[ino] = &divertedFile{Inode: Inode{Prefix: p, Ino: ino}}
			}
		} else if schema.IsBlock(key) && files[ino] != nil {
			files[ino].writes = append(files[ino].writes, w.writes(entry)...)
		}
	}
	maps.DeleteFunc(files, func(ino uint64, s *divertedFile) bool { return !w.created[ino] && len(s.writes) == 0 })
	for _, key := range keys {
		if !schema.IsName(key) {
			continue
		}
		if child, err := schema.DecodeChild(w.entries[key].Value); err == nil && files[child.Ino] != nil {
			files[child.Ino].dir, files[child.Ino].name = schema.Inode(key), schema.Name(key)
		}
	}
	return files
}

// writes returns the parts of a block that never reached the cluster.
func (w *diversion) writes(entry session.Entry) (writes []divertedWrite) {
	block, _ := schema.DecodeBlock(entry)
	for _, e := range block {
		if data, ok := w.payloads[e.Payload.Id]; ok {
			offset := schema.Number(entry.Key)*schema.BlockSize + uint64(e.At)
			writes = append(writes, divertedWrite{offset, data[e.Skip : e.Skip+e.Len]})
		}
	}
	return writes
}

func (w *diversion) report() []byte {
	var text strings.Builder
	text.WriteString("These changes were made while this node was cut off, and were not applied: the first of them\n" +
		"conflicted with a change made elsewhere, or was made under a lock that was lost.\n")
	for _, c := range slices.Compact(slices.Clone(w.changes)) {
		fmt.Fprintln(&text, c)
	}
	return []byte(text.String())
}

// divert handles changes that were made while cut off, to files that others have changed since.
func (t *Tree) divert(diverted []session.Change) {
	for _, d := range diverted {
		if c, ok := d.Note.(locksChange); ok {
			t.republish(c.ino)
		}
	}
	w := newDiversion(diverted)
	if len(w.changes) == 0 {
		return
	}
	var where string
	save := func() (err error) {
		where, err = t.saveDiversion(exempt{t.ctx}, w)
		return err
	}
	saved := t.retry("save conflicting changes under lost+found", save)
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case saved:
		t.options.Log.Warn("changes made while cut off conflict with others' and were saved under lost+found",
			"changes", len(w.changes), "path", where)
	case t.suspended:
		return // the successor saves them
	default:
		t.options.Log.Error("changes made while cut off conflict with others' and could not be saved",
			"changes", len(w.changes))
	}
	t.unsaved = slices.DeleteFunc(t.unsaved, func(d session.Change) bool { return w.seqs[d.Seq] })
	for seq := range w.seqs {
		if untrack := t.untrack[seq]; untrack != nil {
			untrack()
		}
		delete(t.untrack, seq)
	}
}

// noteUnsavedLocked counts a diverted change as pending, so that a crash does not lose it in silence.
func (t *Tree) noteUnsavedLocked(diverted session.Change) {
	t.unsaved, t.untrack[diverted.Seq] = append(t.unsaved, diverted), t.track(diverted.Note)
}

// failHandles runs as a change is diverted, so that no later call on the files it touched can succeed. Any lock
// may have been meant to guard it.
func (t *Tree) failHandles(diverted session.Change) {
	c, ok := diverted.Note.(change)
	if !ok {
		return
	}
	t.loseAllLocks()
	t.loseLockFiles()
	if c.creator.known {
		t.options.Holders.lost.addName(c.from, c.creator, t.options.Processes)
	} else if c.removesName() {
		t.options.Holders.lost.forgetName(c.from, func(b *lostLock) bool { return b.refusedAt.IsZero() })
	}
	t.kernel.MarkPagesStale(c.ino)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.noteUnsavedLocked(diverted)
	for _, ino := range c.inodes() {
		if o := t.opened[ino]; o != nil {
			t.failLocked(o)
		}
	}
}

func (t *Tree) hasUnsaved() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.unsaved) > 0
}
