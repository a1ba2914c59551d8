package schema

import "slices"

// MaxLocks is how many advisory locks one file can have.
const MaxLocks = 1024

// LockKind says what a Lock stands for.
type LockKind byte

// The kinds of Lock.
const (
	Unlocked LockKind = iota
	Shared
	Exclusive
	// Reserved says that the session may hold any lock on the file, and keeps the list to itself.
	Reserved
	// Queued says that a process of the session is waiting, and should have its turn in the order of the table.
	Queued
)

// Lock is an advisory lock on the bytes from Start to End, inclusive.
type Lock struct {
	Session    string
	Owner      uint64 // the kernel's name for a process or an open file
	Handle     uint64 // the open file through which it was taken
	Start, End uint64
	Pid        uint32
	Kind       LockKind
	Flock      bool // flock and fcntl locks do not see each other
	Closing    bool // a descriptor of Handle has been closed, so the lock may be about to go
}

func (l Lock) sameOwner(o Lock) bool {
	return l.Session == o.Session && l.Owner == o.Owner && l.Flock == o.Flock
}

func (l Lock) overlaps(o Lock) bool { return l.Start <= o.End && o.Start <= l.End }

// Excludes reports whether l and o, taken as held locks, cannot both be.
func (l Lock) Excludes(o Lock) bool {
	return l.Flock == o.Flock && !l.sameOwner(o) && l.overlaps(o) && (l.Kind == Exclusive || o.Kind == Exclusive)
}

// Locks is a file's advisory locks. Its methods leave it unchanged.
type Locks []Lock

// Find returns the first lock that matches.
func (ls Locks) Find(match func(Lock) bool) (Lock, bool) {
	if i := slices.IndexFunc(ls, match); i >= 0 {
		return ls[i], true
	}
	return Lock{}, false
}

// Without returns the locks that do not match.
func (ls Locks) Without(match func(Lock) bool) Locks {
	return slices.DeleteFunc(slices.Clone(ls), match)
}

// Set returns ls after l's owner has locked or unlocked l's range, splitting and merging its locks as fcntl does.
func (ls Locks) Set(l Lock) Locks {
	out := make(Locks, 0, len(ls)+2)
	merged := l
	for _, old := range ls {
		switch {
		case !old.sameOwner(l):
			out = append(out, old)
		case old.Kind == l.Kind && old.Start <= l.End+1 && l.Start <= old.End+1:
			merged.Start, merged.End = min(merged.Start, old.Start), max(merged.End, old.End)
		case !old.overlaps(l):
			out = append(out, old)
		default:
			if before := old; old.Start < l.Start {
				before.End = l.Start - 1
				out = append(out, before)
			}
			if after := old; old.End > l.End {
				after.Start = l.End + 1
				out = append(out, after)
			}
		}
	}
	if l.Kind != Unlocked {
		out = append(out, merged)
	}
	return out
}

func bit(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

// Encode returns the value to store.
func (ls Locks) Encode() []byte {
	e := newEncoder(64 * len(ls))
	for _, l := range ls {
		e = e.string(l.Session).uints(l.Owner, l.Handle, l.Start, l.End, uint64(l.Pid), uint64(l.Kind), bit(l.Flock), bit(l.Closing))
	}
	return e
}

// DecodeLocks is the inverse of Encode.
func DecodeLocks(value []byte) (Locks, error) {
	d := newDecoder(value)
	var ls Locks
	for d.more() {
		ls = append(ls, Lock{
			Session: d.string(), Owner: d.Number(), Handle: d.Number(),
			Start: d.upTo(MaxFileBytes), End: d.upTo(MaxFileBytes), Pid: d.uint32(),
			Kind: LockKind(d.upTo(uint64(Queued))), Flock: d.upTo(1) == 1, Closing: d.upTo(1) == 1,
		})
	}
	return ls, d.finish()
}

// Wait is a blocked request for a lock on a file. Other mounts read it to find deadlocks.
type Wait struct {
	Ino uint64
	Lock
}

// EncodeWaits returns the value to store.
func EncodeWaits(waits []Wait) []byte {
	e := newEncoder(80 * len(waits))
	for _, w := range waits {
		e = e.uints(w.Ino).string(string(Locks{w.Lock}.Encode()))
	}
	return e
}

// DecodeWaits is the inverse of EncodeWaits.
func DecodeWaits(value []byte) (waits []Wait, err error) {
	d := newDecoder(value)
	for d.more() {
		ino := d.Number()
		locks, err := DecodeLocks([]byte(d.string()))
		d.require(err == nil && len(locks) == 1)
		if !d.Bad {
			waits = append(waits, Wait{ino, locks[0]})
		}
	}
	return waits, d.finish()
}
