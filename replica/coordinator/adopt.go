package coordinator

// Finishing what the last coordinator began (weighted voting 3.1). Every batch that may have committed is ordered
// again, unchanged, before any of the new epoch. One is dropped only if the promises show that it has not.

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	// adoptQuietly is how long adoption goes on before it takes leases to keep rivals off.
	adoptQuietly = 50 * time.Millisecond
	// intentTimeout is how long one intent may take to arrive.
	intentTimeout = maxStreamTimeout
)

var errTailIncomplete = errors.New("no copy that answers has the intents to adopt, with their payloads")

// adopt returns the intents that the new epoch must order before its own, with their payloads.
func (c Candidate) adopt(ctx context.Context, m *electionResult) (tail []*slot, err error) {
	if len(m.tail) == 0 {
		return nil, nil
	}
	ctx, release := c.holdOffRivals(ctx, m)
	defer func() { release(err != nil) }()
	if m.replies[m.source].Abridged {
		if err := c.fetchTail(ctx, m); err != nil {
			return nil, err
		}
	}
	// Whoever acknowledges an adopted batch must have its payloads, as for any other, unless they
	// were missing where it was found. Then they are on copies that are down.
	holders := m.point.Rules
	if source := holders.Member(m.source); source == nil || source.Witness {
		holders = &record.Rules{Members: append(slices.Clip(holders.Members), &record.Member{Node: m.source})}
	}
	for i, b := range m.tail {
		refs := make([]*record.Ref, len(b.Fresh))
		for j, fresh := range b.Fresh {
			refs[j] = fresh.Ref
		}
		s := &slot{batch: b, payloads: make([][]byte, len(refs))}
		c.Reader.Fetch(ctx, holders, refs, s.payloads)
		var missing []*record.Ref
		for j, fresh := range b.Fresh {
			if s.payloads[j] == nil && !fresh.Absent {
				missing = append(missing, fresh.Ref)
			}
		}
		switch {
		case len(missing) == 0:
		case len(c.Reader.Lacking(ctx, []string{m.source}, missing)) == 0:
			return nil, errTailIncomplete
		case m.uncommitted(i):
			c.Node.Log.Warn("dropping writes that had not committed, since a payload of theirs is damaged", "on", m.source)
			return tail, nil
		default:
			c.Node.Log.Error("a payload that may have committed is damaged, and no copy that answers has it", "on", m.source)
		}
		tail = append(tail, s)
	}
	return tail, nil
}

// holdOffRivals takes leases in the epoch that has been won, since another promise would undo a long adoption. The
// context ends if the source of the tail falls silent.
func (c Candidate) holdOffRivals(ctx context.Context, m *electionResult) (_ context.Context, release func(resign bool)) {
	ctx, cancel := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	epoch, source, asked := m.epoch, m.source, false
	heartbeat := func(ctx context.Context, resign bool) {
		wire.AskAll(ctx, c.Node.Transport, c.Node.Peers(), wire.LeaseTime, &wire.Heartbeat{Epoch: epoch, Resign: resign})
	}
	renewing.Go(func() {
		for pause := adoptQuietly; wake.Sleep(ctx, pause); pause = wire.RenewEvery {
			asked = true
			heartbeat(ctx, false)
		}
	})
	renewing.Go(func() {
		for misses := 0; wake.Sleep(ctx, wire.RenewEvery); {
			misses++
			if wire.Ask(ctx, c.Node.Transport, source, wire.LeaseTime, &wire.Probe{}).Err == nil {
				misses = 0
			} else if misses == 2 {
				cancel()
			}
		}
	})
	return ctx, func(resign bool) {
		cancel()
		renewing.Wait()
		if resign && asked {
			heartbeat(context.WithoutCancel(ctx), true)
		}
	}
}

// fetchTail replaces the abridged intents of m with the source's own.
func (c Candidate) fetchTail(ctx context.Context, m *electionResult) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	timeout := time.AfterFunc(intentTimeout, cancel)
	defer timeout.Stop()
	stream, err := c.Node.Transport.Open(ctx, m.source)
	if err == nil {
		err = stream.Send(&wire.Frame{Tail: m.epoch})
	}
	for i := 0; i < len(m.tail) && err == nil; {
		var frame *wire.Frame
		frame, err = stream.Recv()
		switch b, want := frame.GetAppend().GetBatch(), m.tail[i]; {
		case err != nil, b != nil && b.Version < want.Version:
		case b.GetVersion() == want.Version && b.Epoch == want.Epoch:
			m.tail[i] = b
			i++
		default:
			err = errTailIncomplete // it has since heard that some have committed
		}
		timeout.Reset(intentTimeout)
	}
	return err
}

// uncommitted reports whether the promises, late ones included, show that no write quorum has stored the tail's
// batch i. Those who have promised without it will never take it from its old epoch.
func (m *electionResult) uncommitted(i int) bool {
	for ; m.unanswered > 0; m.unanswered-- {
		if a := <-m.answers; a.Reply.GetGranted() {
			m.replies[a.Node] = a.Reply
		}
	}
	if slices.ContainsFunc(m.tail[:i+1], func(b *record.Batch) bool { return b.Rules != nil }) {
		return false
	}
	b, rules := m.tail[i], m.point.Rules
	return !quorum.Writes(rules, func(member *record.Member) quorum.Presence {
		reply := m.replies[member.Node]
		switch presence := wire.VoterOf(reply).Presence(rules, member); {
		case reply == nil, presence == quorum.Absent, reply.Point.GetVersion() >= b.Version,
			slices.ContainsFunc(reply.Intents, func(o *record.Batch) bool { return o.Version == b.Version && o.Epoch == b.Epoch }):
			return quorum.Awake
		case presence == quorum.Comatose:
			return quorum.Dead // its vote may have been used without it
		}
		return quorum.Absent
	})
}
