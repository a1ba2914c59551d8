package control

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/cmd/internal/report"
	"votefs/membership"
	"votefs/replica"
	"votefs/replica/quorum"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	// stuckTimeout is how long a change of the rules waits for a node that has gone down meanwhile.
	stuckTimeout = 30 * time.Second
	// gossipTimeout is how long gossip may take to notice that a node is up.
	gossipTimeout = 2 * time.Second
)

// Rules returns the rules of the container at path.
func (o *Operator) Rules(ctx context.Context, path string) (*record.Rules, error) {
	c, err := o.ContainerAt(path)
	if err != nil {
		return nil, err
	}
	status := o.host.Container(c.ID).Status(ctx, "")
	if status.Rules == nil {
		return nil, errNoQuorum(c, status)
	}
	return status.Rules, nil
}

// SetContainer changes a container's rules, and returns when they are in force.
func (o *Operator) SetContainer(ctx context.Context, want admin.RulesRequest) (outcome admin.Outcome, err error) {
	c, err := o.ContainerAt(want.Path)
	if err != nil {
		return outcome, err
	}
	if err := o.fillSegments(want.Rules); err != nil {
		return outcome, err
	}
	if err := o.checkChange(ctx, c, o.awaitWritable(ctx, c.ID), want.Rules); err != nil {
		return outcome, err
	}
	if err := o.applyRules(ctx, c, want.Rules, &outcome); err != nil {
		return outcome, err
	}
	o.awaitProofs(ctx, &outcome)
	return outcome, nil
}

// fillSegments gives each member its segment, and refuses nodes that do not exist.
func (o *Operator) fillSegments(rules *record.Rules) error {
	for _, m := range rules.GetMembers() {
		node, err := o.member(m.Node)
		if err != nil {
			return err
		}
		m.Segment = node.Segment
	}
	return admin.ErrInvalid.Wrap(quorum.Check(rules))
}

func errNoQuorum(c membership.ContainerRecord, status replica.Status) error {
	advice := strings.Join(report.Describe(c, status).Advice, " ")
	return admin.ErrUnavailable.Errorf("the rules of %s cannot change without a write quorum: %s", c.Path, advice)
}

// checkChange refuses a change that would wait for nodes that are down.
func (o *Operator) checkChange(ctx context.Context, c membership.ContainerRecord, status replica.Status, next *record.Rules) error {
	if !status.Writable {
		return errNoQuorum(c, status)
	}
	if down := downWithData(status); len(down) > 0 {
		return admin.ErrUnavailable.Errorf("no copy of %s that is up has all the data; start %s or, if it is gone for good, see `votefs container recover %[1]s`",
			c.Path, report.List(down, "or"))
	}
	return o.awaitNodes(ctx, c.Path, status, next)
}

// awaitNodes gives gossip a moment to agree that missingNodes has no objection.
func (o *Operator) awaitNodes(ctx context.Context, path string, status replica.Status, next *record.Rules) error {
	ctx, cancel := context.WithTimeout(ctx, gossipTimeout)
	defer cancel()
	for {
		if err := o.missingNodes(path, status, next); err == nil || !wake.Sleep(ctx, pollInterval) {
			return err
		}
	}
}

// missingNodes says why next cannot come into force with the nodes that are up.
func (o *Operator) missingNodes(path string, status replica.Status, next *record.Rules) error {
	var down []string
	up := func(m *record.Member) bool {
		return answering(status, m.Node) || status.Rules.Member(m.Node) == nil && o.members.Up(m.Node)
	}
	for _, m := range next.Members {
		if old := status.Rules.Member(m.Node); !up(m) && (old == nil || old.Witness && !m.Witness) {
			return admin.ErrUnavailable.Errorf("node %s is down, so it cannot be given a part of %s; start it, or leave it out", m.Node, path)
		} else if !up(m) && m.Votes > 0 {
			down = append(down, m.Node)
		}
	}
	now := report.Present(status)
	// Fit keeps those who are out of the majority block out of it.
	fitted := quorum.Fit(cmp.Or(status.Rules, next), next, func(string) uint64 { return 0 }, func(*record.Member) quorum.Health { return quorum.Health{} })
	for _, m := range fitted.Members {
		m.Excluded = m.Excluded && !up(m)
	}
	if !quorum.Elects(fitted, func(m *record.Member) quorum.Presence {
		if up(m) {
			return quorum.Awake
		}
		return now(m)
	}) {
		return admin.ErrUnavailable.Errorf("%s would have no quorum without %s; start what is down, or give the other nodes more of the votes", path, report.List(down, "and"))
	}
	return nil
}

// applyRules puts rules in force.
func (o *Operator) applyRules(ctx context.Context, c membership.ContainerRecord, next *record.Rules, outcome *admin.Outcome) error {
	err := o.whileFeasible(ctx, c, next, func(ctx context.Context) error { return o.host.Container(c.ID).SetRules(ctx, next) })
	if err != nil {
		return fmt.Errorf("%w (%s has either its old rules or the new ones, and it is safe to run this again)", err, c.Path)
	}
	outcome.Did("%s now has %s", c.Path, layout.Format(next))
	if line := report.WarnOfPair(c.Path, next); line != "" {
		outcome.Warnings = append(outcome.Warnings, line)
	}
	return nil
}

// whileFeasible lets a change to next take as long as filling does, but gives up
// on nodes that stay down.
func (o *Operator) whileFeasible(ctx context.Context, c membership.ContainerRecord, next *record.Rules, change func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for feasibleAt := time.Now(); wake.Sleep(ctx, time.Second); {
			if err := o.checkChange(ctx, c, o.host.Container(c.ID).Status(ctx, ""), next); err == nil {
				feasibleAt = time.Now()
			} else if time.Since(feasibleAt) > stuckTimeout {
				cancel(err)
			}
		}
	}()
	return change(ctx)
}
