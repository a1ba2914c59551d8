package wire

import (
	"encoding/binary"
	"strings"

	"votefs/store/base/span"
	"votefs/store/record"
)

// The parts of a container's map that mean something to its coordinator.
var (
	// SessionKeys are those that sessions may lock and write.
	SessionKeys = span.Range{Lo: "\x02", Hi: "\xfe"}
	// Snapshots has an entry for each, whose version is the snapshot's. Its name follows the first byte.
	Snapshots = span.Range{Lo: "\x03", Hi: "\x04"}
	// VersionedKeys are those that a snapshot shows.
	VersionedKeys = span.Range{Lo: "\x10", Hi: "\xfe"}
	// History has the entries of those that have been replaced or deleted, and that a snapshot may show.
	History = span.Range{Lo: "\xfe", Hi: "\xff"}
)

const (
	// TrimKey holds a Trim, while History may have entries that no snapshot shows.
	TrimKey = "\x01trim"
	// QuotaKey holds a Quota. While it does, the coordinator adds each transaction's growth to the Usage at UsageKey.
	QuotaKey = "\x04quota"
	UsageKey = "\xfdusage"
)

// A key of History is the entry's own, in a form that keeps its order whatever follows, and then the version that ended it.
const (
	escapedZero = "\x00\xff"
	keyEnd      = "\x00\x01"
)

func historyFrom(key string) string { return History.Lo + strings.ReplaceAll(key, "\x00", escapedZero) }

// HistoryOf returns the part of History that is about keys.
func HistoryOf(keys span.Range) span.Range {
	return span.Range{Lo: historyFrom(keys.Lo), Hi: historyFrom(keys.Hi)}
}

// Past is an entry that was current from its own version until just before Until.
type Past struct {
	*record.Entry
	Until uint64
}

// ShownAt reports whether a snapshot of this version shows the entry.
func (p Past) ShownAt(version uint64) bool { return p.Version <= version && version < p.Until }

// Encode returns the entry of History, which borrows the payloads.
func (p Past) Encode() *record.Entry {
	e := &record.Entry{
		Key:   string(binary.BigEndian.AppendUint64([]byte(historyFrom(p.Key)+keyEnd), p.Until)),
		Value: append(binary.AppendUvarint(nil, p.Version), p.Value...),
	}
	for _, ref := range p.Payloads {
		e.Payloads = append(e.Payloads, ref.Borrow())
	}
	return e
}

// DecodePast is the inverse of Encode, and reports false for any other entry.
func DecodePast(e *record.Entry) (Past, bool) {
	end := len(e.Key) - 8
	version, n := binary.Uvarint(e.Value)
	if end < len(History.Lo+keyEnd) || n <= 0 || !History.Has(e.Key) {
		return Past{}, false
	}
	key, ended := strings.CutSuffix(e.Key[len(History.Lo):end], keyEnd)
	old := &record.Entry{Key: strings.ReplaceAll(key, escapedZero, "\x00"), Version: version, Value: e.Value[n:], Payloads: e.Payloads}
	return Past{old, binary.BigEndian.Uint64([]byte(e.Key[end:]))}, ended
}
