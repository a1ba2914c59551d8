package store_test

import (
	"encoding/binary"
	"errors"
	"testing"

	"google.golang.org/protobuf/proto"

	"votefs/store"
	"votefs/store/base/span"
	"votefs/store/memdisk"
	"votefs/store/record"
)

// FuzzRecords plants one record in a store, with a right checksum or a wrong one. Nothing may panic, and
// a prefix with a wrong checksum must be called damaged.
func FuzzRecords(f *testing.F) {
	ref := &record.Ref{Id: "p", Size: 1}
	entry := &record.Entry{Key: "k", Version: 1, Payloads: []*record.Ref{ref}}
	point := &record.Point{Version: 1, Epochs: []*record.Epoch{{Number: 1, First: 1}}}
	keys := []string{"x", "ek", "i\x00\x00\x00\x00\x00\x00\x00\x01", "wp", "vp"}
	for i, m := range []proto.Message{
		&record.Prefix{Disk: 1, Point: point, Marks: []*record.Mark{{Highest: 1}}, Wanted: 1},
		entry,
		&record.Batch{Epoch: 1, Version: 1, Facts: &record.Facts{Entries: []*record.Entry{entry}}, Fresh: []*record.Owned{{Owner: "k", Ref: ref}}},
		ref,
		&record.Owned{Owner: "k", Ref: ref},
	} {
		body, _ := proto.Marshal(m)
		f.Add(byte(i), body, uint32(0))
		f.Add(byte(i), body, uint32(1))
	}
	f.Fuzz(func(t *testing.T, which byte, body []byte, flips uint32) {
		disk, key := memdisk.New(func() {}), keys[int(which)%len(keys)]
		_, err := store.New(disk)
		value := append(binary.BigEndian.AppendUint32(nil, record.Checksum(body)^flips), body...)
		if err := errors.Join(err, disk.Write([]record.Write{{Key: key, Value: value}})); err != nil {
			t.Fatal(err)
		}
		s, err := store.New(disk)
		if key == "x" && flips != 0 && !errors.Is(err, store.ErrCorrupt) {
			t.Fatalf("a prefix with a wrong checksum: %v", err)
		} else if err != nil {
			return
		}
		_, _, _ = s.Tail()
		_ = s.Learn(point)
		_, _ = s.Wanted("", 1<<20)
		_ = s.SweepVoided()
		_, _, _ = s.Scan(span.Range{Lo: "a", Hi: "z"}, 10, true)
		_, _, _ = s.Neighbour("z", false, true)
		_, _, _ = s.Changes(0, "")
		_, _ = s.Sync()
	})
}
