package coordinator

import (
	"context"
	"errors"
	"slices"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/record"
)

const (
	// rankBits is the room for a candidate's rank in an epoch, which keeps rivals' epochs apart.
	rankBits    = 8
	pollTimeout = 300 * time.Millisecond
	// A promise waits for a disk.
	promiseTimeout = 2 * time.Second
)

var (
	errLost           = errors.New("no quorum would promise")
	errTailIncomplete = errors.New("no copy that answers has the payloads of the intents to adopt")
)

// mandate is what a set of promises amounts to.
type mandate struct {
	epoch   uint64
	point   *record.Point   // the newest commit point heard of
	tail    []*record.Batch // the intents beyond it that may have committed
	holdOff time.Duration   // sessions of the last coordinator may have leases for this long
}

// Campaign tries once to make this node the coordinator, as the voting copy that has the given disk.
// It asks first whether it could win, so that a node which cannot disturbs nobody.
func Campaign(ctx context.Context, node wire.Node, reader *suite.Reader, disk uint64) (*Coordinator, error) {
	m, err := canvass(ctx, node, 0, pollTimeout)
	if err != nil {
		return nil, err
	}
	rank := slices.IndexFunc(m.point.GetRules().GetMembers(), func(member *record.Member) bool {
		return member.Node == node.Name && member.Disk == disk && member.Votes > 0
	})
	if rank < 0 {
		return nil, errLost
	}
	epoch := (m.epoch>>rankBits+1)<<rankBits | uint64(^uint8(rank))
	if m, err = canvass(ctx, node, epoch, promiseTimeout); err != nil {
		return nil, err
	}
	m.epoch = epoch
	// Whoever acknowledges an adopted batch must have its payloads, as for any other.
	tail := make([]*slot, len(m.tail))
	for i, b := range m.tail {
		refs := make([]*record.Ref, len(b.Fresh))
		for j, fresh := range b.Fresh {
			refs[j] = fresh.Ref
		}
		tail[i] = &slot{batch: b, payloads: make([][]byte, len(refs))}
		if !reader.Fetch(ctx, m.point.Rules, refs, tail[i].payloads) {
			return nil, errTailIncomplete
		}
	}
	return start(node, reader, m, tail), nil
}

// canvass asks every node for a promise, until those given are enough under every set of rules that
// they reveal. The mandate has the highest epoch that anyone has promised.
func canvass(ctx context.Context, node wire.Node, epoch uint64, timeout time.Duration) (mandate, error) {
	peers := node.Peers()
	// Requests that are still on their way when this returns do no harm, and end by themselves.
	answers := wire.AskAll(ctx, node.Transport, peers, timeout, &wire.Request{Prepare: &wire.Prepare{Epoch: epoch}})
	var m mandate
	var best *wire.Reply
	promisers, possible := map[string]uint64{}, map[string]bool{}
	for _, peer := range peers {
		possible[peer] = true
	}
	for range peers {
		a := <-answers
		m.epoch = max(m.epoch, a.Reply.GetPromised())
		if a.Reply.GetPoint().GetVersion() > m.point.GetVersion() {
			m.point = a.Reply.Point
		}
		if possible[a.Node] = a.Reply.GetOk(); possible[a.Node] {
			promisers[a.Node] = a.Reply.Disk
			m.holdOff = max(m.holdOff, time.Duration(a.Reply.LeaseNs))
			if best == nil || ahead(a.Reply, best) {
				best = a.Reply
			}
		}
		m.tail = slices.DeleteFunc(slices.Clone(best.GetIntents()), func(b *record.Batch) bool {
			return b.Version <= m.point.GetVersion()
		})
		if m.point == nil {
			continue
		}
		if m.elected(quorum.Disks(promisers)) {
			return m, nil
		}
		if !m.elected(func(member *record.Member) bool { return possible[member.Node] }) {
			break
		}
	}
	return m, errLost
}

func (m mandate) elected(set quorum.Set) bool {
	return quorum.Elects(m.point.GetRules(), set) && !slices.ContainsFunc(m.tail, func(b *record.Batch) bool {
		return b.Rules != nil && !quorum.Elects(b.Rules, set)
	})
}

// ahead reports whether a's last batch has a higher epoch than b's, or the same and a higher version.
func ahead(a, b *wire.Reply) bool {
	last := func(r *wire.Reply) []uint64 {
		if n := len(r.Intents); n > 0 {
			return []uint64{r.Intents[n-1].Epoch, r.Intents[n-1].Version}
		}
		return []uint64{record.EpochAt(r.Point.GetEpochs(), r.Point.GetVersion()), r.Point.GetVersion()}
	}
	return slices.Compare(last(a), last(b)) > 0
}
