package journal

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"votefs/store/base/codec"
	"votefs/store/record"
)

// A frame is a checksum of the rest, the length of its body, a stamp, and the body.
const frameBytes = 4 + 4 + 8

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// frame fills in the front of data, the rest of which is the body.
func frame(data []byte, salt uint32, stamp uint64) {
	binary.BigEndian.PutUint32(data[4:], uint32(len(data)-frameBytes))
	binary.BigEndian.PutUint64(data[8:], stamp)
	binary.BigEndian.PutUint32(data, crc32.Update(salt, castagnoli, data[4:]))
}

// unframe reads the frame that data starts with, if there is one with a stamp of at least oldest.
func unframe(data []byte, salt uint32, oldest uint64) (stamp uint64, body []byte, ok bool) {
	if len(data) < frameBytes {
		return 0, nil, false
	}
	end, stamp := frameBytes+int64(binary.BigEndian.Uint32(data[4:])), binary.BigEndian.Uint64(data[8:])
	if stamp < oldest || end > int64(min(len(data), maxRecordBytes)) || binary.BigEndian.Uint32(data) != crc32.Update(salt, castagnoli, data[4:end]) {
		return 0, nil, false
	}
	return stamp, data[frameBytes:end], true
}

func decodeWrites(body []byte) (writes []record.Write, ok bool) {
	r := codec.Reader{Rest: bytes.Clone(body)}
	for len(r.Rest) > 0 {
		w := record.Write{Key: string(r.Bytes()), Value: r.Bytes()}
		if len(writes) > 0 && w.Key <= writes[len(writes)-1].Key {
			return nil, false
		}
		writes = append(writes, w)
	}
	return writes, !r.Bad
}

// magic starts the body of a head in every format, and is followed by the format's number.
const magic = "votefs store\n"

// head is what each of the first two blocks says.
type head struct {
	stamp      uint64
	count      uint64 // of checkpoints
	salt       uint32 // seeds the records' checksums, so that stored data cannot pass for a record
	checkpoint []byte
}

func (h head) encode(blocks []byte) {
	data := append(blocks[:frameBytes], magic...)
	for _, n := range []uint64{Format, h.count, uint64(h.salt)} {
		data = binary.AppendUvarint(data, n)
	}
	data = codec.Append(data, h.checkpoint)
	frame(data, 0, h.stamp)
	copy(blocks[blockBytes:], data)
}

// decodeHead returns the later of the heads that are intact.
func decodeHead(data []byte) (latest head, err error) {
	err = fmt.Errorf("%w: the journal's checkpoint cannot be read", record.ErrCorrupt)
	for at := 0; at < min(firstRecord, len(data)); at += blockBytes {
		stamp, body, intact := unframe(data[at:], 0, 0)
		body, ours := bytes.CutPrefix(body, []byte(magic))
		if !intact || !ours {
			continue
		}
		r := codec.Reader{Rest: body}
		if format := r.Number(); format > Format {
			return head{}, fmt.Errorf("the store has format %d and this votefs reads format %d: use a newer votefs", format, Format)
		}
		h := head{stamp: stamp, count: r.Number(), salt: uint32(r.Number()), checkpoint: bytes.Clone(r.Bytes())}
		if !r.Bad && (err != nil || h.count > latest.count) {
			latest, err = h, nil
		}
	}
	return latest, err
}
