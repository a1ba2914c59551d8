package coordinator

import (
	"context"
	"errors"
	"slices"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/record"
)

// Every change of the rules goes through reconfigure: an operator's, a new node's seat, a replaced disk, an
// upgraded witness, the majority block, and waking.

var (
	// ErrOverruled says that an operator has since asked for other rules.
	ErrOverruled     = errors.New("another change of the rules has taken this one's place")
	errNoLongerVoter = errors.New("this node is no longer a voting copy")
)

// A representative leaves the majority block after being down this long.
const exclusionDelay = wire.LeaseTime

// ChangeRules puts a layout in force (weighted-voting 4.6). Work goes on while the newcomers and a
// write quorum under the new rules are filled. If it fails, the change may still commit.
func (c *Coordinator) ChangeRules(ctx context.Context, want *record.Rules) error {
	ctx, cancel := c.bind(ctx)
	defer cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requested = want
	c.reconfigure()
	done := func() bool { return quorum.SameLayout(c.point.Rules, want) && c.settled() }
	err := c.changed.Until(ctx, &c.mu, func() bool { return c.requested != want || done() })
	if c.requested != want {
		return ErrOverruled
	}
	if c.requested = nil; done() {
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
	f := c.followers[node]
	if f == nil {
		return nil
	}
	f.leaving = true
	c.reconfigure()
	free := func() bool {
		next := quorum.Adjust(c.point.Rules, c.health, c.accessed)
		return c.ready && c.next == nil && c.settled() && (next == nil || quorum.Votes(next.Member(node)) == quorum.Votes(c.point.Rules.Member(node)))
	}
	if err := c.changed.Until(ctx, &c.mu, free); !free() {
		return err
	}
	return nil
}

// bind returns a context that also ends with the epoch.
func (c *Coordinator) bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(c.ctx, cancel)
	return ctx, func() { stop(); cancel() }
}

// settled reports whether a write quorum has on disk that the present rules committed, so that no
// successor needs the old members.
func (c *Coordinator) settled() bool {
	return c.proposal == nil && quorum.Writes(c.point.Rules, c.storedBy(c.point.Rules, c.ruledAt, c.ruledAt))
}

func (c *Coordinator) health(m *record.Member) quorum.Health {
	f := c.followers[m.Node]
	if f == nil || f.disk != m.Disk && f.disk != 0 {
		return quorum.Health{}
	}
	silent := c.node.Now() - f.heard
	return quorum.Health{Up: silent < exclusionDelay, DownFor: silent, Incarnation: f.incarnation, Leaving: f.leaving, Complete: c.filled(nil, m)}
}

// filled reports whether m has all that it must have for rules, which may be nil, to come into force.
// The opening batch must be among that, since an adopted one before it may lack payloads.
func (c *Coordinator) filled(rules *record.Rules, m *record.Member) bool {
	f := c.followers[m.Node]
	return f != nil && f.disk == m.Disk && f.joined != 0 && c.up(f) && c.completeAs(f, rules, m) >= max(f.joined, c.opening) &&
		(f.incarnation == 0 || f.incarnation == f.stored.incarnation)
}

// reconfigure streams to whoever the next rules need, and proposes those rules once they could commit.
func (c *Coordinator) reconfigure() {
	if !c.ready || c.ctx.Err() != nil {
		return
	}
	rules := c.point.Rules
	self := rules.Member(c.node.Name)
	if !quorum.MayCoordinate(self) && c.settled() {
		c.cancel(errNoLongerVoter)
		return
	}
	var desired []*record.Member
	if c.requested == nil && !rules.Pinned && c.desired != nil {
		desired = c.desired()
	}
	goals := []*record.Rules{quorum.Adjust(rules, c.health, c.accessed), c.layout(desired), quorum.Upgrade(rules, c.health)}
	c.streamTo(append(goals, rules, c.proposal.GetRules(), c.next, &record.Rules{Members: desired}))
	c.accessed = c.accessed && goals[0] != nil
	for _, next := range goals {
		if next != nil && c.next == nil && c.proposal == nil && c.prepared(next) {
			c.next = next
			c.submit(&job{rules: next, done: func() { c.next = nil }})
		}
	}
}

// layout returns the rules that the operator's requested, the desired or a replaced disk call for, or nil.
func (c *Coordinator) layout(desired []*record.Member) *record.Rules {
	rules := c.point.Rules
	disk := func(node string) uint64 {
		if f := c.followers[node]; f != nil {
			return f.disk
		}
		return 0
	}
	want := c.requested
	if want == nil {
		members := slices.Clone(rules.Members)
		for _, seat := range desired {
			if f := c.followers[seat.Node]; rules.Member(seat.Node) == nil && f != nil && f.disk != 0 && c.up(f) {
				members = append(members, seat)
			}
		}
		if want = quorum.Default(members); len(members) == len(rules.Members) || quorum.Check(want) != nil {
			want = rules
		}
	}
	if quorum.SameLayout(want, rules) && !slices.ContainsFunc(rules.Members, func(m *record.Member) bool {
		return disk(m.Node) != 0 && disk(m.Node) != m.Disk
	}) {
		return nil
	}
	next := quorum.Fit(rules, want, disk, c.health)
	next.Forfeit = c.requested.GetForfeit()
	return next
}

// prepared reports whether next would commit at once, and everyone to whom it gives data has that data.
func (c *Coordinator) prepared(next *record.Rules) bool {
	rules := c.point.Rules
	present := func(rules *record.Rules, complete bool) quorum.Set {
		return func(m *record.Member) quorum.Presence {
			k, f := c.storedMark(rules, m), c.followers[m.Node]
			if k.Presence != quorum.Absent && f.joined != 0 && c.up(f) && (!complete || c.filled(rules, m)) {
				if f.incarnation == 0 && quorum.UsesProofs(rules) {
					return quorum.Comatose
				}
				return k.Presence
			} else if k.Ghost != 0 {
				return quorum.Dead
			}
			return quorum.Absent
		}
	}
	return quorum.Commits(rules, next, present(rules, false), present(next, true)) &&
		quorum.Reads(next, present(next, false)) &&
		!slices.ContainsFunc(next.Members, func(m *record.Member) bool {
			old := rules.Member(m.Node)
			return (old == nil || old.Disk != m.Disk || old.Witness && !m.Witness) && !c.filled(next, m)
		})
}

// streamTo streams to the members of all the given rules and to nobody else. A node gets payloads
// unless it is a witness in every one that names it.
func (c *Coordinator) streamTo(all []*record.Rules) {
	witness := map[string]bool{}
	for _, rules := range all {
		for _, m := range rules.GetMembers() {
			only, seen := witness[m.Node]
			witness[m.Node] = m.Witness && (only || !seen)
		}
	}
	for node, f := range c.followers {
		if _, needed := witness[node]; !needed {
			f.quit()
			delete(c.followers, node)
		}
	}
	for node, only := range witness {
		if f := c.followers[node]; f == nil {
			c.addFollower(node, only)
		} else if f.witness != only {
			f.witness, f.dataThrough, f.availableThrough = only, 0, 0
			f.reset()
		}
	}
}

// ruled follows the commit of new rules.
func (c *Coordinator) ruled(old *record.Rules) {
	c.ruledAt = c.point.Version
	rules := c.point.Rules
	var block []string
	for _, m := range rules.Members {
		if quorum.Votes(m) {
			block = append(block, m.Node)
		}
	}
	r, w := quorum.Sizes(rules)
	if !quorum.SameLayout(old, rules) || quorum.Total(old) != quorum.Total(rules) {
		c.node.Log.Info("the rules have changed", "protocol", quorum.Name(rules.Protocol), "voters", block, "r", r, "w", w)
	}
	for _, m := range rules.Members {
		if before := old.Member(m.Node); before != nil && before.Upgraded != m.Upgraded {
			c.node.Log.Info("a witness has changed its kind", "node", m.Node, "copy", m.Upgraded)
		}
	}
	// A session that only reads would otherwise go on asking the old members.
	for _, cl := range c.clients {
		if cl.link != nil {
			c.tell(cl, cl.link, &wire.Frame{})
		}
	}
}
