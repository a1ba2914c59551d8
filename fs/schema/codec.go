package schema

import (
	"encoding/binary"
	"errors"
	"math"

	"votefs/store/base/codec"
)

// format is the first byte of every value. The rest is varints and counted strings.
const format = 1

// ErrFormat reports a value that is damaged or was written by a newer version.
var ErrFormat = errors.New("a filesystem record is damaged or in a newer format")

type encoder []byte

func newEncoder(capacity int) encoder { return append(make(encoder, 0, capacity), format) }

func (e encoder) uints(values ...uint64) encoder {
	for _, v := range values {
		e = binary.AppendUvarint(e, v)
	}
	return e
}

func (e encoder) int(v int64) encoder { return binary.AppendVarint(e, v) }

func (e encoder) time(t Time) encoder { return e.int(t.Sec).uints(uint64(t.Nsec)) }

func (e encoder) string(s string) encoder { return codec.Append(e, s) }

// A decoder yields zeros after its first failure, which finish then reports.
type decoder struct{ codec.Reader }

func newDecoder(value []byte) decoder {
	if len(value) == 0 || value[0] != format {
		return decoder{codec.Reader{Bad: true}}
	}
	return decoder{codec.Reader{Rest: value[1:]}}
}

func (d *decoder) require(ok bool) {
	if !ok {
		d.Reader = codec.Reader{Bad: true}
	}
}

func (d *decoder) upTo(limit uint64) uint64 {
	v := d.Number()
	d.require(v <= limit)
	if d.Bad {
		return 0
	}
	return v
}

func (d *decoder) uint32() uint32 { return uint32(d.upTo(math.MaxUint32)) }

func (d *decoder) byte() byte { return byte(d.upTo(math.MaxUint8)) }

func (d *decoder) int() int64 {
	v := d.Number()
	return int64(v>>1) ^ -int64(v&1)
}

func (d *decoder) time() Time { return Time{Sec: d.int(), Nsec: uint32(d.upTo(nanosPerSecond - 1))} }

func (d *decoder) string() string { return string(d.Bytes()) }

func (d *decoder) more() bool { return len(d.Rest) > 0 }

func (d *decoder) finish() error {
	if d.Bad || d.more() {
		return ErrFormat
	}
	return nil
}

// EncodeCount returns the value of a counter.
func EncodeCount(n int64) []byte { return newEncoder(8).int(n) }

// DecodeCount is the inverse of EncodeCount.
func DecodeCount(value []byte) (int64, error) {
	d := newDecoder(value)
	n := d.int()
	return n, d.finish()
}

// EncodeBytes returns the value of an extended attribute or an orphan record.
func EncodeBytes(b []byte) []byte { return append(newEncoder(1+len(b)), b...) }

// DecodeBytes is the inverse of EncodeBytes. The result shares value's memory.
func DecodeBytes(value []byte) ([]byte, error) {
	d := newDecoder(value)
	if d.Bad {
		return nil, ErrFormat
	}
	return d.Rest, nil
}
