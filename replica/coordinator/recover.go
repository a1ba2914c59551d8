package coordinator

// Going on without a quorum, which the papers never do: it gives up their guarantee, on an operator's word. The new
// history lies beyond anything that the lost representatives can have, so one that returns is seen to have forked.

import (
	"context"
	"errors"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// leap is added to versions, epochs and generations by a recovery, to put them beyond any that the
// lost representatives can have reached.
const leap = 1 << 40

// Recover makes c the coordinator of the survivors, though they are no quorum. All that any of them
// has is kept, and all else is lost.
//
// The recovered container starts with a hole in every survivor, and with rules under which only all
// of them together are a read quorum. Ordinary repair then gives each what the others have.
func (c Candidate) Recover(ctx context.Context, survivors []string) (*Coordinator, error) {
	all := func(m electionResult) bool { return len(m.replies) == len(survivors) }
	m, err := c.collectPromises(ctx, survivors, 0, quorum.Proofs{}, all)
	if err == nil {
		m, err = c.collectPromises(ctx, survivors, (m.epoch>>rankBits)<<rankBits+leap, nil, all)
	}
	if err != nil || m.point == nil {
		return nil, errors.New("not every survivor would promise: one is down, or still follows a coordinator")
	}
	point := m.point
	for _, b := range m.tail {
		point = point.After(b)
	}
	rules := &record.Rules{Generation: point.Rules.Generation + leap, Era: point.Rules.Era + 1, Pinned: true}
	for _, node := range survivors {
		witness := point.Rules.Member(node).GetWitness() && node != c.Node.Name
		rules.Members = append(rules.Members, &record.Member{Node: node, Disk: m.replies[node].Disk, Votes: 1, Witness: witness})
	}
	rules.R, rules.W = uint32(len(survivors)), uint32(len(survivors))
	// The epoch's versions start right after the tail, so that other intents there are void, and a lost
	// representative that returns with more is seen to have forked.
	m.point = point.After(&record.Batch{Epoch: m.epoch, Version: point.Version + 1, Rules: rules})
	m.point.Version += leap
	m.tail = nil
	return c.start(m, nil), nil
}
