// Package codec reads and writes the varints and counted strings that pages and the journal are made of.
package codec

import "encoding/binary"

// Append adds data behind its length.
func Append[T string | []byte](to []byte, data T) []byte {
	return append(binary.AppendUvarint(to, uint64(len(data))), data...)
}

// Reader takes fields off the front of Rest. Once one is cut short, it is Bad and all are empty.
type Reader struct {
	Rest []byte
	Bad  bool
}

// Number reads an unsigned varint.
func (r *Reader) Number() uint64 {
	value, n := binary.Uvarint(r.Rest)
	if n <= 0 {
		*r = Reader{Bad: true}
		return 0
	}
	r.Rest = r.Rest[n:]
	return value
}

// Bytes reads what Append wrote, without copying it. It returns nil for no bytes.
func (r *Reader) Bytes() (data []byte) {
	if size := r.Number(); size > uint64(len(r.Rest)) {
		*r = Reader{Bad: true}
	} else if size > 0 {
		data, r.Rest = r.Rest[:size:size], r.Rest[size:]
	}
	return data
}
