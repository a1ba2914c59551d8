package schema

import "syscall"

// Child is what a name in a directory stands for.
type Child struct {
	Ino  uint64
	Type uint32 // the S_IFMT bits of its mode
}

// IsDir reports whether the child is a directory.
func (c Child) IsDir() bool { return c.Type == syscall.S_IFDIR }

const typeShift = 12

// Encode returns the value to store.
func (c Child) Encode() []byte { return newEncoder(12).uints(c.Ino, uint64(c.Type>>typeShift)) }

// DecodeChild is the inverse of Encode.
func DecodeChild(value []byte) (Child, error) {
	d := newDecoder(value)
	c := Child{Ino: d.Number(), Type: uint32(d.upTo(syscall.S_IFMT>>typeShift)) << typeShift}
	return c, d.finish()
}

// Times says when a directory's names last changed. It is kept apart from the prefix, so that changes to
// different names do not depend on each other.
type Times struct {
	Mtime, Ctime Time
	Writer       uint64 // the mount that stored it, and SharedBit
}

// SharedBit in Times.Writer says that some mount may have a later time which it has not stored.
const SharedBit = 1

// Touched returns t after a change of names at the given time, which may be reported late or by a slow clock.
func (t Times) Touched(at Time) Times {
	switch {
	case t.Ctime.Before(at):
		t.Mtime, t.Ctime = at, at
	case t.Mtime == t.Ctime:
		// Programs compare mtimes to notice changes, so it must move.
		t.Mtime = t.Mtime.Next()
		t.Ctime = t.Mtime
	}
	// Otherwise somebody has set the mtime since, and that stands.
	return t
}

// Encode returns the value to store.
func (t Times) Encode() []byte {
	return newEncoder(48).time(t.Mtime).time(t.Ctime).uints(t.Writer)
}

// DecodeTimes is the inverse of Encode.
func DecodeTimes(value []byte) (Times, error) {
	d := newDecoder(value)
	t := Times{Mtime: d.time(), Ctime: d.time(), Writer: d.Number()}
	return t, d.finish()
}
