package schema

import (
	"encoding/binary"
	"hash/crc32"
	"math"

	"votefs/store/base/span"
)

// SnapshotsName is the directory in a container's root that shows its snapshots.
const SnapshotsName = ".snapshots"

// SnapshotsDir returns the inode of that directory, which has no entries in the map.
func SnapshotsDir(container uint16) uint64 { return Numbered(container, 2) }

// IsSnapshotsDir reports whether an inode is some container's SnapshotsDir.
func IsSnapshotsDir(ino uint64) bool { return ino == SnapshotsDir(Container(ino)) }

// Settings of a container, which no snapshot shows.
const (
	// SnapshottedKey has an entry once the container has had a named snapshot, and so has a SnapshotsDir.
	SnapshottedKey = "\x04snapshotted"
	// ScheduleKey holds a Schedule.
	ScheduleKey = "\x04schedule"
)

// The names of snapshots. That of a temporary one is a zero byte, the owner that it lasts as long as, a zero byte and a number.
var (
	TemporarySnapshots = span.Range{Lo: "\x00", Hi: "\x01"}
	NamedSnapshots     = span.Range{Lo: "\x01", Hi: "\xff"}
)

// SnapshotNote is the value of a snapshot.
type SnapshotNote struct {
	Created Time
	Tier    string // of the schedule, if that made it
}

// Encode returns the value to store.
func (n SnapshotNote) Encode() []byte { return newEncoder(32).time(n.Created).string(n.Tier) }

// DecodeSnapshotNote is the inverse of Encode.
func DecodeSnapshotNote(value []byte) (SnapshotNote, error) {
	d := newDecoder(value)
	n := SnapshotNote{d.time(), d.string()}
	return n, d.finish()
}

// Schedule is how many snapshots of each tier to keep.
type Schedule struct{ Hourly, Daily, Weekly uint32 }

// Encode returns the value to store.
func (s Schedule) Encode() []byte {
	return newEncoder(8).uints(uint64(s.Hourly), uint64(s.Daily), uint64(s.Weekly))
}

// DecodeSchedule is the inverse of Encode.
func DecodeSchedule(value []byte) (Schedule, error) {
	d := newDecoder(value)
	s := Schedule{d.uint32(), d.uint32(), d.uint32()}
	return s, d.finish()
}

// A kernel must not take a snapshot's inodes for the live ones. So a mount shows each snapshot as a container of its own,
// under one of the numbers from FirstViewNumber up.
const (
	FirstViewNumber = 0xC000
	ViewNumbers     = math.MaxUint16 + 1 - FirstViewNumber
)

// ViewNumber returns the nth number to try for a snapshot. Mounts thus mostly agree, and keep it when they are made again.
func ViewNumber(container uint16, version uint64, n int) uint16 {
	hash := crc32.ChecksumIEEE([]byte(number(uint64(container)) + number(version)))
	return uint16(FirstViewNumber + (hash+uint32(n))%ViewNumbers)
}

// Renumbering is the session.Translation that shows a snapshot of a container under another number. It leaves out the
// junctions, since the containers behind them are no part of it.
type Renumbering struct{ Container, As uint16 }

func renumberKey(key string, from, to uint16) string {
	if len(key) < 3 || key[0] != spaceSuites || binary.BigEndian.Uint16([]byte(key[1:3])) != from {
		return key
	}
	return string(binary.BigEndian.AppendUint16([]byte{spaceSuites}, to)) + key[3:]
}

// In implements session.Translation.
func (r Renumbering) In(key string) string { return renumberKey(key, r.As, r.Container) }

// Out implements session.Translation.
func (r Renumbering) Out(key string) string { return renumberKey(key, r.Container, r.As) }

// Value implements session.Translation. What does not decode is left for its reader to refuse.
func (r Renumbering) Value(key string, value []byte) ([]byte, bool) {
	if IsName(key) {
		if child, err := DecodeChild(value); err == nil {
			return Child{Numbered(r.As, child.Ino%MaxInodes), child.Type}.Encode(), Container(child.Ino) == r.Container
		}
	} else if IsPrefix(key) {
		if p, err := DecodePrefix(value); err == nil && p.IsDir() {
			p.Parent = Numbered(r.As, p.Parent%MaxInodes)
			if IsRoot(Inode(key)) {
				p.Parent = SnapshotsDir(r.Container)
			}
			return p.Encode(), true
		}
	}
	return value, true
}
