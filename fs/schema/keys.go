// Package schema lays a filesystem out in a container's ordered map: the keys, the values, and the pure rules
// for changing them. A suite is the contiguous range of keys that belongs to one inode.
package schema

import (
	"encoding/binary"
	"math"

	"votefs/store/base/span"
)

// containerShift leaves the top bits of an inode number to its container.
const containerShift = 48

// MaxInodes is how many inode numbers a container has.
const MaxInodes = 1 << containerShift

// Numbered returns the number of a container's nth inode.
func Numbered(container uint16, n uint64) uint64 { return uint64(container)<<containerShift | n }

// Root returns the inode number of a container's root directory.
func Root(container uint16) uint64 { return Numbered(container, 1) }

// Container returns the container that an inode is in.
func Container(ino uint64) uint16 { return uint16(ino >> containerShift) }

// GroupInodes is how many neighbouring suites a mount locks together when nobody else wants them.
const GroupInodes = 64

// The first byte of a key.
const (
	spaceSuites  = 0x10
	spaceOrphans = 0x11
	spaceCounter = 0x12
	spaceWaits   = 0x13
)

// The byte after a suite's inode number. The kinds below kindLocks are the suite's body, which is locked as one.
// Advisory locks stay outside it, so that a process waiting for one does not slow the holder's writes.
const (
	kindPrefix = iota
	kindTimes
	kindSubdirs
	kindXattr
	kindBlock
	kindLocks
	kindName
	kindOpen
)

const (
	inoEnd  = 1 + 8
	kindEnd = inoEnd + 1
)

// CounterKey holds how many of the container's inode numbers have been reserved.
const CounterKey = string(rune(spaceCounter))

// Everything holds every suite.
var Everything = span.Range{Lo: string(rune(spaceSuites)), Hi: string(rune(spaceSuites + 1))}

// Orphans holds a record for each inode that has no name and is not destroyed yet.
var Orphans = span.Range{Lo: string(rune(spaceOrphans)), Hi: string(rune(spaceOrphans + 1))}

func key(ino uint64, kind byte, rest string) string {
	var head [kindEnd]byte
	head[0], head[inoEnd] = spaceSuites, kind
	binary.BigEndian.PutUint64(head[1:], ino)
	return string(head[:]) + rest
}

func kinds(ino uint64, lo, hi byte) span.Range {
	return span.Range{Lo: key(ino, lo, ""), Hi: key(ino, hi, "")}
}

func number(n uint64) string {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], n)
	return string(b[:])
}

// PrefixKey holds an inode's Prefix.
func PrefixKey(ino uint64) string { return key(ino, kindPrefix, "") }

// TimesKey holds a directory's Times.
func TimesKey(dir uint64) string { return key(dir, kindTimes, "") }

// SubdirsKey holds one share of a directory's count of subdirectories. Each node adds to the share of its own
// slot, so that a mkdir made while cut off does not depend on those made elsewhere.
func SubdirsKey(dir uint64, slot byte) string { return key(dir, kindSubdirs, string([]byte{slot})) }

// XattrKey holds one extended attribute.
func XattrKey(ino uint64, name string) string { return key(ino, kindXattr, name) }

// BlockKey holds the Block that starts at byte index*BlockSize.
func BlockKey(ino, index uint64) string { return key(ino, kindBlock, number(index)) }

// LocksKey holds a file's advisory Locks.
func LocksKey(ino uint64) string { return key(ino, kindLocks, "") }

// NameKey holds the Child that a name in a directory stands for.
func NameKey(dir uint64, name string) string { return key(dir, kindName, name) }

// OpenKey never has an entry. A mount holds it while the file is open there.
func OpenKey(ino uint64) string { return key(ino, kindOpen, "") }

// OrphanKey holds the identity of the session that took an inode's last name.
func OrphanKey(slot byte, ino uint64) string { return string([]byte{spaceOrphans, slot}) + number(ino) }

// WaitsKey holds the Waits of one mount, by the name of its session.
func WaitsKey(name string) string { return string(rune(spaceWaits)) + name }

// Body holds an inode's attributes and data.
func Body(ino uint64) span.Range { return kinds(ino, kindPrefix, kindLocks) }

// Suite holds every entry of an inode.
func Suite(ino uint64) span.Range { return kinds(ino, kindPrefix, kindOpen) }

// Subdirs holds every SubdirsKey of a directory.
func Subdirs(dir uint64) span.Range { return kinds(dir, kindSubdirs, kindSubdirs+1) }

// Xattrs holds every XattrKey of an inode.
func Xattrs(ino uint64) span.Range { return kinds(ino, kindXattr, kindXattr+1) }

// Names holds every NameKey of a directory.
func Names(dir uint64) span.Range { return kinds(dir, kindName, kindName+1) }

// Blocks holds the blocks of a file from index lo up to, but not including, hi.
func Blocks(ino, lo, hi uint64) span.Range {
	return span.Range{Lo: BlockKey(ino, lo), Hi: BlockKey(ino, hi)}
}

// Inodes holds the suites from lo up to, but not including, hi.
func Inodes(lo, hi uint64) span.Range { return span.Range{Lo: PrefixKey(lo), Hi: PrefixKey(hi)} }

// Inode returns the inode whose suite holds k. For a bound that is not in a suite it returns the nearest.
func Inode(k string) uint64 {
	switch {
	case k == "" || k[0] < spaceSuites:
		return 0
	case k[0] > spaceSuites:
		return math.MaxUint64
	}
	var b [8]byte
	copy(b[:], k[1:])
	return binary.BigEndian.Uint64(b[:])
}

func is(k string, kind byte) bool {
	return len(k) >= kindEnd && k[0] == spaceSuites && k[inoEnd] == kind
}

// IsPrefix reports whether k is a PrefixKey.
func IsPrefix(k string) bool { return is(k, kindPrefix) }

// IsName reports whether k lies among a directory's names.
func IsName(k string) bool { return is(k, kindName) }

// IsBlock reports whether k is a BlockKey.
func IsBlock(k string) bool { return is(k, kindBlock) }

// Name returns the name in a NameKey or an XattrKey.
func Name(k string) string { return k[kindEnd:] }

// Number returns the index in a BlockKey or the inode in an OrphanKey.
func Number(k string) uint64 { return binary.BigEndian.Uint64([]byte(k[len(k)-8:])) }

// Grain returns the range that must be locked to touch keys, and the wider one that is worth having.
func Grain(keys span.Range) (need, want span.Range) {
	lo := keys.Lo
	if len(lo) > 2 && lo[0] == spaceOrphans && keys.Hi == span.After(lo) {
		// Every mount reads all the orphans now and then. A node takes its own slot back in one go.
		need = span.Range{Lo: lo[:2], Hi: lo[:2] + "\xff"}
		return need, need
	}
	if len(lo) < kindEnd || lo[0] != spaceSuites {
		return keys, keys
	}
	ino := Inode(lo)
	need = keys
	if lo[inoEnd] < kindLocks {
		need = span.Range{Lo: PrefixKey(ino), Hi: max(keys.Hi, LocksKey(ino))}
	}
	first := ino - ino%GroupInodes
	want = Inodes(first, first+GroupInodes)
	want.Hi = max(want.Hi, need.Hi)
	return need, want
}

// Region widens what Grain wants to the suites of many groups around it.
func Region(want span.Range) span.Range {
	const inodes = 64 * GroupInodes
	if len(want.Lo) < inoEnd || want.Lo[0] != spaceSuites {
		return want
	}
	first := Inode(want.Lo) / inodes * inodes
	region := Inodes(first, first+inodes)
	region.Hi = max(region.Hi, want.Hi)
	return region
}

// Slots is how many shares a directory's count of subdirectories can have.
const Slots = 256

// IsRoot reports whether an inode is the root directory of its container.
func IsRoot(ino uint64) bool { return ino == Root(Container(ino)) }
