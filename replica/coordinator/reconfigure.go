package coordinator

// Every change of the rules is made here (weighted voting 4.6): an operator's, a new node's, a replaced disk, an
// upgraded witness (witnesses 3.4.1), the majority block (dynamic voting 2), and waking (ghosts 2). One change at
// a time is under way. This file only chooses it: followerSet.stored decides when it has committed.

import (
	"context"
	"errors"
	"slices"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// ErrOverruled says that an operator has since asked for other rules.
var ErrOverruled = errors.New("another change of the rules has taken this one's place")

// reconfigurer chooses the next rules. It reads the log and the followers, and writes through the queue.
// Coordinator.mu guards it.
type reconfigurer struct {
	log       *commitLog
	queue     *jobQueue
	followers *followerSet
	desired   func() []*record.Member // as in Candidate; may be nil

	requested *record.Rules // what an operator is waiting for
	next      *record.Rules // submitted, and not yet committed
	accessed  bool          // a session has asked for something since the block was last right
}

// step has streamTo stream to whoever the next rules need, and submits those rules once they could commit.
func (r *reconfigurer) step(streamTo func([]*record.Rules)) {
	rules := r.log.point.Rules
	var desired []*record.Member
	if r.requested == nil && !rules.Pinned && r.desired != nil {
		desired = r.desired()
	}
	adjusted := r.adjusted()
	goals := []*record.Rules{adjusted, r.layout(desired), quorum.Upgrade(rules, r.followers.health)}
	streamTo(append(goals, rules, r.log.proposal.GetRules(), r.next, &record.Rules{Members: desired}))
	r.accessed = r.accessed && adjusted != nil
	for _, next := range goals {
		if next != nil && r.next == nil && r.log.proposal == nil && r.followers.prepared(next) {
			r.next = next
			r.queue.submit(&job{rules: next, done: func() { r.next = nil }})
		}
	}
}

// adjusted returns the rules that failures and returns call for, or nil.
func (r *reconfigurer) adjusted() *record.Rules {
	return quorum.Adjust(r.log.point.Rules, r.followers.health, r.accessed)
}

// layout returns the rules that the operator's request, the desired members or a replaced disk call for, or nil.
func (r *reconfigurer) layout(desired []*record.Member) *record.Rules {
	rules, disk := r.log.point.Rules, r.followers.disk
	want := r.requested
	if want == nil {
		members := slices.Clone(rules.Members)
		for _, m := range desired {
			if rules.Member(m.Node) == nil && disk(m.Node) != 0 && r.followers.up(r.followers.byNode[m.Node]) {
				members = append(members, m)
			}
		}
		want = quorum.Default(members)
		if len(members) == len(rules.Members) || quorum.Check(want) != nil {
			want = rules
		}
	}
	if quorum.SameLayout(want, rules) && !slices.ContainsFunc(rules.Members, func(m *record.Member) bool {
		return disk(m.Node) != 0 && disk(m.Node) != m.Disk
	}) {
		return nil
	}
	next := quorum.Fit(rules, want, disk, r.followers.health)
	next.Forfeit = r.requested.GetForfeit()
	return next
}

// ChangeRules puts a layout in force. Work goes on while the newcomers and a write quorum under the new rules are
// filled. If it fails, the change may still commit.
func (c *Coordinator) ChangeRules(ctx context.Context, want *record.Rules) error {
	ctx, cancel := c.bind(ctx)
	defer cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reconfig.requested = want
	c.reconfigureLocked()
	done := func() bool { return quorum.SameLayout(c.log.point.Rules, want) && c.followers.settled() }
	err := c.changed.Until(ctx, &c.mu, func() bool { return c.reconfig.requested != want || done() })
	if c.reconfig.requested != want {
		return ErrOverruled
	}
	c.reconfig.requested = nil
	if done() {
		return nil
	}
	return err
}

// Leave waits until a node that is stopping is out of the majority block, if it can be.
func (c *Coordinator) Leave(ctx context.Context, node string) error {
	ctx, cancel := c.bind(ctx)
	defer cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.followers.byNode[node]
	if f == nil {
		return nil
	}
	f.leaving = true
	c.reconfigureLocked()
	free := func() bool {
		next := c.reconfig.adjusted()
		return c.ready && c.reconfig.next == nil && c.followers.settled() &&
			(next == nil || quorum.Votes(next.Member(node)) == quorum.Votes(c.log.point.Rules.Member(node)))
	}
	if err := c.changed.Until(ctx, &c.mu, free); !free() {
		return err
	}
	return nil
}

// reconfigureLocked takes the next step towards the next rules, or ends the epoch if these have no place for it.
func (c *Coordinator) reconfigureLocked() {
	switch {
	case !c.ready || c.ctx.Err() != nil:
	case !quorum.MayCoordinate(c.log.point.Rules.Member(c.node.Name)) && c.followers.settled():
		c.cancel(errNoLongerVoter)
	default:
		c.reconfig.step(c.streamToLocked)
	}
}

// rulesChangedLocked follows the commit of new rules.
func (c *Coordinator) rulesChangedLocked(old *record.Rules) {
	rules := c.log.point.Rules
	if !quorum.SameLayout(old, rules) || quorum.Total(old) != quorum.Total(rules) {
		r, w := quorum.Sizes(rules)
		c.node.Log.Info("the rules have changed", "protocol", quorum.Name(rules.Protocol), "voters", votingNodes(rules), "r", r, "w", w)
	}
	for _, m := range rules.Members {
		if before := old.Member(m.Node); before != nil && before.Upgraded != m.Upgraded {
			c.node.Log.Info("a witness has changed its kind", "node", m.Node, "copy", m.Upgraded)
		}
	}
	c.sessions.sendProgress() // one that only reads would otherwise go on asking the old members
}

func votingNodes(rules *record.Rules) (nodes []string) {
	for _, m := range rules.GetMembers() {
		if quorum.Votes(m) {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}
