package coordinator

// Elections (dynamic voting 2.1, "finding the majority partition"). An epoch is won by the promises of a read quorum
// and a write quorum, under every set of rules that may be in force. So the winner hears of every batch that has
// committed, and no earlier epoch can commit another.

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/record"
)

const (
	// rankBits is the room for a candidate's rank in an epoch, which keeps rivals' epochs apart.
	rankBits       = 8
	preVoteTimeout = 500 * time.Millisecond
	// A promise waits for a disk.
	promiseTimeout = 2 * time.Second
)

var errLost = errors.New("no quorum would promise")

// Candidate is a node that may coordinate a container.
type Candidate struct {
	Node   wire.LocalNode
	Reader *suite.Reader
	Disk   uint64
	Point  *record.Point // its own
	// Highest is the highest epoch that its campaigns have heard of. A pre-vote ends at the first quorum,
	// and so may miss a representative that has promised more.
	Highest *atomic.Uint64
	// seen is the write counts that those who answered its pre-vote have observed. They go with the requests for
	// promises, so that a restored store learns of them before it promises.
	seen []*record.WriteCount
	// DesiredMembers returns the representatives that the container is to have, unless an operator has set its rules.
	DesiredMembers func() []*record.Member
	// Await is told, after each pre-vote, whose deaths would have had to be proven for it to succeed. It may be nil.
	Await func(nodes []string)
}

// electionResult is what a set of promises amounts to.
type electionResult struct {
	epoch   uint64
	point   *record.Point   // the newest commit point heard of
	tail    []*record.Batch // the intents beyond it that may have committed
	source  string          // who has them, and may be a newcomer that is in no rules yet
	holdOff time.Duration   // sessions of the last coordinator may have leases for this long
	// The proofs that were known before any promise was asked for. The epoch uses no others, so
	// each of its votes is later than each death that it relies on.
	dead quorum.Proofs
	seen []*record.WriteCount

	replies    map[string]*wire.PrepareReply // the promises
	silent     []string                      // who gave no answer, if all others promised and that was not enough
	answers    <-chan wire.Answer[*wire.PrepareReply]
	unanswered int // how many more will come on answers
}

// Campaign tries once to become the coordinator. It asks first whether it could win, so that a node
// which cannot disturbs nobody.
func (c Candidate) Campaign(ctx context.Context) (*Coordinator, error) {
	preVote, err := c.collectPromises(ctx, c.Node.Peers(), 0, quorum.Proofs{}, electionResult.elected)
	epoch, ok := c.nextEpoch(preVote)
	if ok && c.Await != nil {
		c.Await(preVote.awaited())
	}
	if err != nil || !ok {
		return nil, errLost
	}
	c.seen = preVote.seen
	m, err := c.collectPromises(ctx, c.Node.Peers(), epoch, preVote.dead, electionResult.elected)
	if err != nil {
		return nil, err
	}
	tail, err := c.adopt(ctx, &m)
	if err != nil {
		return nil, err
	}
	return c.start(m, tail), nil
}

// nextEpoch returns an epoch above all that have been promised, if c may coordinate.
func (c Candidate) nextEpoch(preVote electionResult) (epoch uint64, ok bool) {
	rank := slices.IndexFunc(preVote.point.GetRules().GetMembers(), func(m *record.Member) bool {
		return m.Node == c.Node.Name && m.Disk == c.Disk && quorum.MayCoordinate(m)
	})
	return (max(preVote.epoch, c.Highest.Load())>>rankBits+1)<<rankBits | uint64(^uint8(rank)), rank >= 0
}

// collectPromises asks nodes for promises until those given are enough. With epoch 0 it is a pre-vote: it only asks
// whether they would be given, learns the highest epoch so far, and adds to dead.
func (c Candidate) collectPromises(ctx context.Context, nodes []string, epoch uint64, dead quorum.Proofs,
	enough func(electionResult) bool) (electionResult, error) {
	timeout := promiseTimeout
	if epoch == 0 {
		timeout = preVoteTimeout
	}
	prepare := &wire.Prepare{Epoch: epoch, Point: c.Point, Brief: true}
	// Requests that are still on their way when this returns do no harm, and end by themselves.
	answers := wire.AskAll(ctx, c.Node.Transport, nodes, timeout, wire.WithSeen(prepare, c.seen))
	m := electionResult{epoch: epoch, dead: dead, replies: map[string]*wire.PrepareReply{}, answers: answers, unanswered: len(nodes)}
	var best *wire.PrepareReply
	var silent []string
	var giveUp <-chan time.Time
	for range nodes {
		var a wire.Answer[*wire.PrepareReply]
		select {
		case a = <-answers:
		case <-giveUp:
			return m, errLost
		}
		m.unanswered--
		if a.Err != nil {
			silent = append(silent, a.Node)
		}
		if a.Err != nil || a.Reply.Forked || record.Forked(m.point, a.Reply.Point) {
			continue
		}
		c.Highest.Store(max(c.Highest.Load(), a.Reply.Promised))
		m.seen = append(m.seen, a.Reply.Seen...)
		if epoch == 0 {
			m.epoch = max(m.epoch, a.Reply.Promised)
			for node, incarnation := range wire.Proofs(a.Node, a.Reply.Incarnation, a.Reply.Ghosts) {
				dead[node] = max(dead[node], incarnation)
			}
		}
		if a.Reply.Point.GetVersion() > m.point.GetVersion() {
			m.point = a.Reply.Point
		}
		if a.Reply.Granted {
			m.replies[a.Node] = a.Reply
			m.holdOff = max(m.holdOff, time.Duration(a.Reply.LeaseNs))
			if best == nil || ahead(a.Reply, best) {
				best, m.source = a.Reply, a.Node
			}
		} else if a.Reply.Disk != 0 && giveUp == nil {
			// Its lease may be about to run out. Asking again is quicker than waiting for the silent.
			giveUp = time.After(timeout / 5)
		}
		m.tail = slices.DeleteFunc(slices.Clone(best.GetIntents()), func(b *record.Batch) bool {
			return b.Version <= m.point.GetVersion()
		})
		if enough(m) {
			return m, nil
		}
	}
	if giveUp == nil {
		m.silent = silent
	}
	return m, errLost
}

// elected reports whether the promises are enough under every set of rules that they reveal.
func (m electionResult) elected() bool {
	promisers := map[string]quorum.VoterID{}
	for node, reply := range m.replies {
		promisers[node] = wire.VoterOf(reply)
	}
	elects := func(rules *record.Rules) bool { return quorum.Elects(rules, quorum.Tally(rules, promisers, m.dead)) }
	return elects(m.point.GetRules()) && !slices.ContainsFunc(m.tail, func(b *record.Batch) bool {
		return b.Rules != nil && !elects(b.Rules)
	})
}

// awaited returns the silent voters, if a pre-vote that failed would have succeeded with all of them proven dead.
func (m electionResult) awaited() (nodes []string) {
	all := []*record.Rules{m.point.GetRules()}
	for _, b := range m.tail {
		all = append(all, b.Rules)
	}
	supposed := maps.Clone(m.dead)
	for _, node := range m.silent {
		if slices.ContainsFunc(all, func(rules *record.Rules) bool {
			return quorum.Votes(rules.Member(node)) && !m.dead.Cover(rules.Member(node))
		}) {
			supposed[node], nodes = math.MaxUint64, append(nodes, node)
		}
	}
	m.dead = supposed
	if !m.elected() {
		return nil
	}
	return nodes
}

// ahead reports whether a's last batch has a higher epoch than b's, or the same and a higher version.
func ahead(a, b *wire.PrepareReply) bool {
	last := func(r *wire.PrepareReply) []uint64 {
		if n := len(r.Intents); n > 0 {
			return []uint64{r.Intents[n-1].Epoch, r.Intents[n-1].Version}
		}
		return []uint64{record.EpochAt(r.Point.GetEpochs(), r.Point.GetVersion()), r.Point.GetVersion()}
	}
	return slices.Compare(last(a), last(b)) > 0
}
