package schema

import (
	"encoding/binary"
	"math"
	"syscall"
	"time"
)

// Limits that the filesystem enforces.
const (
	MaxNameBytes   = 255
	MaxFileBytes   = math.MaxInt64
	MaxLinks       = 65000
	MaxXattrsBytes = 256 << 10 // all the names and values of one inode
)

const nanosPerSecond = 1_000_000_000

// Time is a timestamp with the whole range of a timespec.
type Time struct {
	Sec  int64
	Nsec uint32
}

// At converts t.
func At(t time.Time) Time { return Time{Sec: t.Unix(), Nsec: uint32(t.Nanosecond())} }

// Before reports whether t is earlier than o.
func (t Time) Before(o Time) bool { return t.Sec < o.Sec || t.Sec == o.Sec && t.Nsec < o.Nsec }

// Next returns the time one nanosecond after t.
func (t Time) Next() Time { return At(time.Unix(t.Sec, int64(t.Nsec)+1)) }

// Flags are facts about an inode that save looking at other keys.
type Flags uint32

// The Flags of a Prefix.
const (
	HasAccessACL Flags = 1 << iota
	HasDefaultACL
	HasCapability
	// Linkable marks a file made by O_TMPFILE, which may gain a name although it has none.
	Linkable
	// Trimming marks a file that has blocks beyond its size, left by a truncation too large for one transaction.
	Trimming
	// Sealed marks the root of a container that is being removed. No name can be added to it.
	Sealed
)

// Prefix is an inode's attributes. Every change to the inode's body, but for a directory's Times and count of
// subdirectories, changes it too, so reading it is enough to guard a transaction.
type Prefix struct {
	Mode, Uid, Gid, Links, Rdev uint32
	Flags                       Flags
	Size                        uint64
	Atime, Mtime, Ctime         Time
	Born                        int64 // in nanoseconds since 1970, or 0 if the first release made it

	Blocks, Pages uint64 // block entries, and the pages in them that hold data

	// Changes counts the changes to the body. Writer is the mount that last changed the data, at change number
	// Written; no other mount has done so since change number Since.
	Changes, Writer, Written, Since uint64

	ACLChanges  uint32
	XattrsBytes uint32
	OrphanSlot  byte   // where the orphan record is, once Links is 0
	Parent      uint64 // of a directory
	Junctions   uint32 // of a directory: how many names below it, in its container, stand for other containers
	Target      string // of a symbolic link

	// Home is the key of a name that the inode has had, or "". It is only a hint, which saves searching every directory.
	Home string
}

// IsDir reports whether the inode is a directory.
func (p *Prefix) IsDir() bool { return p.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// IsRegular reports whether the inode is a regular file.
func (p *Prefix) IsRegular() bool { return p.Mode&syscall.S_IFMT == syscall.S_IFREG }

// Wrote records that mount changed the file's data.
func (p *Prefix) Wrote(mount uint64, now Time) {
	if p.Writer != mount {
		p.Writer, p.Since = mount, p.Changes
	}
	p.Written = p.Changes
	p.Mtime, p.Ctime = now, now
}

// DataVersion returns a number that changes when any mount but the given one changes the data. A mount's own
// writes pass through its kernel and need no invalidation. Mounts are random numbers, so the sums do not collide.
func (p *Prefix) DataVersion(mount uint64) uint64 {
	if p.Writer == mount {
		return p.Writer + p.Since
	}
	return p.Writer + p.Written
}

// Encode returns the value to store. Format 1 has no field for Born, so it takes one that the inode's type leaves
// unused and that every release preserves: a directory's Target, or another's Parent.
func (p *Prefix) Encode() []byte {
	parent, target := uint64(p.Born), p.Target
	if p.IsDir() {
		parent, target = p.Parent, ""
		if p.Born != 0 {
			target = string(binary.BigEndian.AppendUint64(nil, uint64(p.Born)))
		}
	}
	value := newEncoder(96+len(p.Target)+len(p.Home)).
		uints(uint64(p.Mode), uint64(p.Uid), uint64(p.Gid), uint64(p.Links), uint64(p.Rdev), uint64(p.Flags), p.Size).
		time(p.Atime).time(p.Mtime).time(p.Ctime).
		uints(p.Blocks, p.Pages, p.Changes, p.Writer, p.Written, p.Since).
		uints(uint64(p.ACLChanges), uint64(p.XattrsBytes), uint64(p.OrphanSlot), parent, uint64(p.Junctions)).
		string(target)
	if p.Home != "" {
		value = value.uints(Inode(p.Home)).string(Name(p.Home))
	}
	return value
}

// DecodePrefix is the inverse of Encode.
func DecodePrefix(value []byte) (Prefix, error) {
	d := newDecoder(value)
	p := Prefix{
		Mode: d.uint32(), Uid: d.uint32(), Gid: d.uint32(), Links: d.uint32(), Rdev: d.uint32(),
		Flags: Flags(d.uint32()), Size: d.upTo(MaxFileBytes),
		Atime: d.time(), Mtime: d.time(), Ctime: d.time(),
		Blocks: d.Number(), Pages: d.Number(),
		Changes: d.Number(), Writer: d.Number(), Written: d.Number(), Since: d.Number(),
		ACLChanges: d.uint32(), XattrsBytes: d.uint32(), OrphanSlot: d.byte(), Parent: d.Number(),
		Junctions: d.uint32(),
		Target:    d.string(),
	}
	if d.more() {
		p.Home = NameKey(d.Number(), d.string())
	}
	switch {
	case !p.IsDir():
		p.Born, p.Parent = int64(p.Parent), 0
	case len(p.Target) == 8:
		p.Born, p.Target = int64(binary.BigEndian.Uint64([]byte(p.Target))), ""
	default:
		d.require(p.Target == "")
	}
	return p, d.finish()
}

// XattrFlags gives the flag by which a prefix says that it has one of the attributes that are asked for all the time.
var XattrFlags = map[string]Flags{AccessACL: HasAccessACL, DefaultACL: HasDefaultACL, Capability: HasCapability}

// XattrBytes is what an extended attribute adds to its inode's XattrsBytes.
func XattrBytes(name string, value []byte) uint32 { return uint32(len(name) + 1 + len(value)) }
