package session

import (
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"

	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

// Payload is bytes that are ready to be added to a transaction.
type Payload struct {
	ref  *Ref
	data []byte
}

// payloadNamer issues ids that no other session has.
type payloadNamer struct {
	prefix [8]byte // random
	count  atomic.Uint64
}

func (n *payloadNamer) next() string {
	return string(binary.BigEndian.AppendUint64(n.prefix[:], n.count.Add(1)))
}

// NewPayload names and checksums data, which must not be empty and must not change from now on.
func (s *Session) NewPayload(data []byte) *Payload {
	return &Payload{&Ref{Id: s.payloads.next(), Size: uint32(len(data)), Crc: record.Checksum(data)}, data}
}

// ReadPayloads returns the verified bytes of payloads that a transaction has read the Refs of. The
// caller must not change them. It pauses briefly before it returns ErrGone.
func (s *Session) ReadPayloads(ctx context.Context, refs []*Ref) ([][]byte, error) {
	if s.view != nil {
		return s.view.parent.ReadPayloads(ctx, refs)
	}
	data := make([][]byte, len(refs))
	s.mu.Lock()
	for i, ref := range refs {
		data[i] = s.queue.payloads[ref.Id]
	}
	rules := s.point.GetRules()
	if s.survey.point != nil && !s.lease.valid() {
		rules = s.survey.point.Rules
	}
	s.mu.Unlock()
	if !slices.ContainsFunc(data, func(d []byte) bool { return d == nil }) || s.reader.Fetch(ctx, rules, refs, data) {
		return data, nil
	}
	if !wake.Sleep(ctx, retryDelay/5) {
		return nil, context.Cause(ctx)
	}
	return nil, ErrGone
}

// FindPending fills the empty places in data with those payloads of refs that have yet to commit.
func (s *Session) FindPending(refs []*Ref, data [][]byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, ref := range refs {
		if data[i] == nil {
			data[i] = s.queue.payloads[ref.Id]
		}
	}
}

// resupply offers the copies the payloads of transactions that progress shows to have committed. A
// coordinator may have adopted those from a witness, while the copies that have them are down.
func (s *Session) resupply(ctx context.Context, progress *wire.Progress) {
	var committed []*pending
	s.mu.Lock()
	for _, p := range s.queue.pending {
		if p.txn.Seq <= progress.GetSeq() && len(p.txn.Payloads) > 0 {
			committed = append(committed, p)
		}
	}
	s.mu.Unlock()
	var offers sync.WaitGroup
	defer offers.Wait()
	for _, m := range progress.GetPoint().GetRules().GetMembers() {
		if m.Witness {
			continue
		}
		offers.Go(func() {
			for rest := committed; len(rest) > 0; {
				supply := &wire.Supply{Point: progress.Point}
				for bytes := 0; len(rest) > 0 && bytes < shipBytes; rest = rest[1:] {
					supply.Payloads, bytes = append(supply.Payloads, rest[0].txn.Payloads...), bytes+rest[0].bytes
				}
				if wire.Ask(ctx, s.node.Transport, m.Node, wire.LeaseTime, supply).Err != nil {
					return
				}
			}
		})
	}
}
