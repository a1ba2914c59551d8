package session

import (
	"context"
	"encoding/binary"
	"slices"

	"votefs/replica/wake"
	"votefs/store/record"
)

// Payload is bytes that are ready to be added to a transaction.
type Payload struct {
	ref  *Ref
	data []byte
}

// NewPayload names and checksums data, which must not be empty and must not change from now on.
func (s *Session) NewPayload(data []byte) *Payload {
	id := binary.BigEndian.AppendUint64([]byte(s.payloadPrefix), s.payloadCount.Add(1))
	return &Payload{&Ref{Id: string(id), Size: uint32(len(data)), Crc: record.Checksum(data)}, data}
}

// ReadPayloads returns the verified bytes of payloads that a transaction has read the Refs of. The
// caller must not change them. It pauses briefly before it returns ErrGone.
func (s *Session) ReadPayloads(ctx context.Context, refs []*Ref) ([][]byte, error) {
	data := make([][]byte, len(refs))
	s.mu.Lock()
	for i, ref := range refs {
		data[i] = s.queue.payloads[ref.Id]
	}
	rules := s.point.GetRules()
	s.mu.Unlock()
	if !slices.ContainsFunc(data, func(d []byte) bool { return d == nil }) || s.reader.Fetch(ctx, rules, refs, data) {
		return data, nil
	}
	if !wake.Sleep(ctx, retryDelay/5) {
		return nil, context.Cause(ctx)
	}
	return nil, ErrGone
}
