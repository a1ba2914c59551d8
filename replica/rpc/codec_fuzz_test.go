package rpc

import (
	"bytes"
	"slices"
	"testing"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"votefs/replica/wire"
	"votefs/store/record"
)

func samples(size int) []proto.Message {
	data := bytes.Repeat([]byte("0123456"), size/7+1)[:size]
	list := []*wire.Payload{{Id: "a", Data: data}, {Id: "b"}, {Id: "c", Data: data[size/2:]}}
	return []proto.Message{
		&wire.Frame{},
		&wire.Frame{Append: &wire.Append{Committed: 7, Batch: &record.Batch{Version: 8}, Payloads: [][]byte{data, {}, data[1:]}}},
		&wire.Frame{Ship: &wire.Ship{Txns: []*wire.Txn{{Seq: 1}, {Seq: 2, Puts: []*record.Entry{{Key: "k"}}, Payloads: list}}}},
		&wire.FetchReply{Payloads: list},
		&wire.ProbeReply{Forked: true, Followers: []string{"n"}},
		&wire.Envelope{Container: "root", Request: &wire.Request{Supply: &wire.Supply{Point: &record.Point{Version: 3}, Payloads: list}}},
	}
}

func split(text []byte, size int) (buffers mem.BufferSlice) {
	for piece := range slices.Chunk(text, size) {
		buffers = append(buffers, mem.SliceBuffer(piece))
	}
	return buffers
}

// roundTrip requires that m arrives whole and stays as it was, and returns its encoding.
func roundTrip(t *testing.T, m proto.Message, pieceBytes int) []byte {
	t.Helper()
	before, got := proto.Clone(m), m.ProtoReflect().New().Interface()
	encoded, err := codec{}.Marshal(m)
	if err != nil {
		t.Fatal(err)
	}
	buffer := encoded.Materialize()
	err = codec{}.Unmarshal(split(buffer, pieceBytes), got)
	clear(buffer) // as gRPC reuses it
	if err != nil || !proto.Equal(got, before) || !proto.Equal(m, before) {
		t.Fatalf("a %T was changed: %v", m, err)
	}
	return encoded.Materialize()
}

func TestMessagesArriveWholeOrNotAtAll(t *testing.T) {
	for _, size := range []int{1, detachBytes / 2, detachBytes, 100_000} {
		for _, m := range samples(size) {
			roundTrip(t, m, 3)
			text := roundTrip(t, m, 16<<10)
			for _, damaged := range [][]byte{nil, text[:3], text[:len(text)/2], text[:len(text)-1], append(text, 0)} {
				if (codec{}).Unmarshal(split(damaged, 1000), m.ProtoReflect().New().Interface()) == nil {
					t.Errorf("%d bytes of a %T of %d passed for the whole", len(damaged), m, len(text))
				}
			}
		}
	}
}

func FuzzCodec(f *testing.F) {
	for _, m := range samples(5) {
		encoded, _ := codec{}.Marshal(m)
		f.Add(encoded.Materialize(), byte(4))
	}
	f.Add([]byte("\x00\x00\x00\x0c\x00\x00\x00\x01\x00\x00\x00\x02\x12\x02\x1a\x00hi"), byte(2)) // one payload, detached
	f.Fuzz(func(t *testing.T, text []byte, piece byte) {
		for _, m := range []proto.Message{&wire.Frame{}, &wire.FetchReply{}, &wire.ProbeReply{}, &wire.Envelope{}} {
			if (codec{}).Unmarshal(split(text, 1+int(piece)), m) == nil {
				roundTrip(t, m, 1+int(piece))
			}
		}
	})
}
