package rpc

import (
	"bytes"
	"encoding/binary"
	"errors"

	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"votefs/replica/wire"
)

// detachBytes is the size of a message's payloads above which leaving them out pays.
const detachBytes = 16 << 10

var errDamaged = errors.New("the message is damaged")

func init() { encoding.RegisterCodecV2(codec{}) }

// codec is protobuf with the payloads left out, so that they are not copied to be sent, and once to be
// received. A message is the length of its head, the head, and then the payloads' bytes. The head is a
// count of payloads, their lengths, and the protobuf. Those numbers have 32 bits, high byte first.
type codec struct{}

func (codec) Name() string { return "votefs" }

func (codec) Marshal(v any) (mem.BufferSlice, error) {
	m, ok := v.(proto.Message)
	if !ok {
		return nil, wire.ErrUnexpected
	}
	total := 0
	for _, p := range payloads(m) {
		total += len(*p)
	}
	out, lengths := mem.BufferSlice{nil}, []byte(nil)
	if total >= detachBytes {
		m = hollow(m)
		for _, p := range payloads(m) {
			lengths = binary.BigEndian.AppendUint32(lengths, uint32(len(*p)))
			if len(*p) > 0 {
				out = append(out, mem.SliceBuffer(*p))
			}
			*p = nil
		}
	}
	size := 4 + len(lengths) + proto.Size(m)
	head := binary.BigEndian.AppendUint32(make([]byte, 0, 4+size), uint32(size))
	head = append(binary.BigEndian.AppendUint32(head, uint32(len(lengths)/4)), lengths...)
	head, err := proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(head, m)
	out[0] = mem.SliceBuffer(head)
	return out, err
}

func (codec) Unmarshal(data mem.BufferSlice, v any) error {
	m, ok := v.(proto.Message)
	if !ok {
		return wire.ErrUnexpected
	}
	in := pieces{rest: data}
	size := in.borrow(4)
	if size == nil {
		return errDamaged
	}
	head := in.borrow(int(binary.BigEndian.Uint32(size)))
	if len(head) < 4 || int64(binary.BigEndian.Uint32(head)) > int64(len(head)/4-1) {
		return errDamaged
	}
	end := 4 + 4*int(binary.BigEndian.Uint32(head))
	if err := proto.Unmarshal(head[end:], m); err != nil {
		return err
	}
	if lengths := head[4:end]; len(lengths) > 0 {
		slots := payloads(m)
		if len(slots) != len(lengths)/4 {
			return errDamaged
		}
		for i, p := range slots {
			// Join, unlike make, does not clear the memory first.
			*p = bytes.Join(in.next(int(binary.BigEndian.Uint32(lengths[4*i:]))), nil)
		}
	}
	if in.short || len(in.piece)+in.rest.Len() > 0 {
		return errDamaged
	}
	return nil
}

// pieces reads a message from the buffers in which it arrived.
type pieces struct {
	piece []byte
	rest  mem.BufferSlice
	parts [][]byte
	short bool // more was asked for than there is
}

// next returns the next n bytes, in a list that lasts until the next call.
func (p *pieces) next(n int) [][]byte {
	p.parts = p.parts[:0]
	for n > 0 {
		if len(p.piece) == 0 {
			if len(p.rest) == 0 {
				p.short = true
				return nil
			}
			p.piece, p.rest = p.rest[0].ReadOnlyData(), p.rest[1:]
		}
		size := min(n, len(p.piece))
		p.parts, p.piece, n = append(p.parts, p.piece[:size]), p.piece[size:], n-size
	}
	return p.parts
}

// borrow is next in one slice, which may be gRPC's own, or nil if there are not so many.
func (p *pieces) borrow(n int) []byte {
	switch parts := p.next(n); len(parts) {
	case 0:
		return nil
	case 1:
		return parts[0]
	default:
		return bytes.Join(parts, nil)
	}
}
