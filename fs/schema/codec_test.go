package schema

import (
	"math"
	"reflect"
	"testing"

	"votefs/replica/session"
)

var (
	samplePrefix = Prefix{
		Mode: 0o120777, Uid: math.MaxUint32, Gid: 2, Links: 3, Rdev: 4, Flags: Trimming, Size: MaxFileBytes,
		Atime: Time{math.MinInt64, 0}, Mtime: Time{-1, 999_999_999}, Ctime: Time{math.MaxInt64, 1},
		Blocks: 5, Pages: 6, Changes: 7, Writer: math.MaxUint64, Written: 8, Since: 9,
		ACLChanges: 10, XattrsBytes: 11, OrphanSlot: 255, Born: 12, Junctions: 13, Target: "\xff/x",
	}
	sampleChild = Child{Ino: 1 << 40, Type: 0o140000}
	sampleTimes = Times{Time{1, 2}, Time{3, 4}, 5}
	sampleLocks = Locks{{"s", 1, 2, 3, MaxFileBytes, 5, Exclusive, true, false}, {Kind: Queued, Closing: true}}
	sampleRefs  = []*session.Ref{{Id: "a", Size: 100}, {Id: "b", Size: BlockSize}}
	sampleBlock = Block{{0, 10, 5, sampleRefs[0]}, {10, 1, 0, sampleRefs[1]}, {BlockSize - 1, 1, 99, sampleRefs[0]}}
)

func roundTrip[T any](t *testing.T, want T, encode func(T) []byte, decode func([]byte) (T, error)) {
	t.Helper()
	value := encode(want)
	if got, err := decode(value); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%+v came back as %+v, %v", want, got, err)
	}
	if _, err := decode(value[:len(value)-1]); err == nil {
		t.Errorf("a truncated %T was accepted", want)
	}
	value[0]++
	if _, err := decode(value); err == nil {
		t.Errorf("a %T in a newer format was accepted", want)
	}
}

func encodePrefix(p Prefix) []byte { return p.Encode() }

func decodeSampleBlock(value []byte) (Block, error) {
	return DecodeBlock(session.Entry{Value: value, Payloads: sampleRefs})
}

func TestRoundTrips(t *testing.T) {
	roundTrip(t, samplePrefix, encodePrefix, DecodePrefix)
	for _, born := range []int64{0, -1, math.MaxInt64} {
		roundTrip(t, Prefix{Mode: 0o40755, Parent: 12, Born: born}, encodePrefix, DecodePrefix)
	}
	roundTrip(t, []Wait{{7, sampleLocks[0]}, {8, sampleLocks[0]}}, EncodeWaits, DecodeWaits)
	roundTrip(t, sampleChild, Child.Encode, DecodeChild)
	roundTrip(t, sampleTimes, Times.Encode, DecodeTimes)
	roundTrip(t, sampleLocks, Locks.Encode, DecodeLocks)
	roundTrip(t, int64(-300), EncodeCount, DecodeCount)
	roundTrip(t, sampleBlock, func(b Block) []byte { return b.Encode().Value }, decodeSampleBlock)
}

func FuzzDecode(f *testing.F) {
	for _, value := range [][]byte{
		samplePrefix.Encode(), sampleChild.Encode(), sampleTimes.Encode(), sampleLocks.Encode(),
		sampleBlock.Encode().Value, sampleACL,
	} {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		if p, err := DecodePrefix(value); err == nil {
			roundTrip(t, p, encodePrefix, DecodePrefix)
		}
		if c, err := DecodeChild(value); err == nil {
			roundTrip(t, c, Child.Encode, DecodeChild)
		}
		if times, err := DecodeTimes(value); err == nil {
			roundTrip(t, times, Times.Encode, DecodeTimes)
		}
		if locks, err := DecodeLocks(value); err == nil {
			roundTrip(t, locks, Locks.Encode, DecodeLocks)
		}
		if block, err := decodeSampleBlock(value); err == nil {
			// This panics if an extent reaches outside its payload or its block.
			render(block, map[string][]byte{"a": make([]byte, 100), "b": make([]byte, BlockSize)})
		}
		if acl, err := ParseACL(value); err == nil && acl.WithMode(0o541).Mode() != 0o541 {
			t.Errorf("ACL %x does not take a mode", value)
		}
	})
}

func TestDataVersionIgnoresOnlyOwnWrites(t *testing.T) {
	const self, other = 1000, 2000
	var p Prefix
	write := func(mount uint64) uint64 {
		p.Changes++
		p.Wrote(mount, Time{})
		return p.DataVersion(self)
	}
	first := write(self)
	if write(self) != first {
		t.Error("a mount's own write changed the version")
	}
	theirs := write(other)
	if theirs == first || write(other) == theirs {
		t.Error("another mount's write kept the version")
	}
	if write(self) == first {
		t.Error("a mount's own write hid another's before it")
	}
}

func TestLateTouch(t *testing.T) {
	early, late := Time{Sec: 1}, Time{Sec: 2}
	for name, c := range map[string]struct {
		stored Times
		at     Time
		mtime  Time
	}{
		"later":            {Times{Mtime: early, Ctime: early}, late, late},
		"by a slow clock":  {Times{Mtime: late, Ctime: late}, early, late.Next()},
		"before a utimens": {Times{Mtime: Time{Sec: 9}, Ctime: late}, early, Time{Sec: 9}},
	} {
		if got := c.stored.Touched(c.at).Mtime; got != c.mtime {
			t.Errorf("%s: mtime %v, want %v", name, got, c.mtime)
		}
	}
}
