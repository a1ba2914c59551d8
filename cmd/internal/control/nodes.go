package control

import (
	"context"
	"fmt"
	"slices"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/membership"
	"votefs/replica"
	"votefs/store/record"
)

// RemoveNode takes a node out of every container's rules, and then out of the cluster.
func (o *Operator) RemoveNode(ctx context.Context, name string) (outcome admin.Outcome, err error) {
	if _, err := o.member(name); err != nil {
		return outcome, err
	}
	if name == o.members.Self().Name {
		return outcome, admin.ErrInvalid.Errorf("node %s cannot remove itself; run this on another node", name)
	}
	err = o.takeOutOfRules(ctx, name, &outcome, func(status replica.Status) (*record.Rules, error) {
		if onlyCurrentCopy(status, name) {
			return nil, admin.ErrDataLoss.Errorf("it has the only current copy; wait for another to fill, or hand its part on with `votefs node replace`")
		}
		next, err := layout.Without(status.Rules, name)
		if err != nil {
			return nil, admin.ErrInvalid.Errorf("without it, %w, with `votefs container set`", err)
		}
		return next, nil
	})
	if err != nil {
		return outcome, err
	}
	if err := o.members.Remove(ctx, name); err != nil {
		return outcome, err
	}
	outcome.Did("Node %s is removed, and its key is refused. If it still runs, stop it and delete its data directory.", name)
	return outcome, nil
}

func onlyCurrentCopy(status replica.Status, node string) bool {
	current := slices.DeleteFunc(slices.Clone(status.Representatives), func(r replica.MemberStatus) bool {
		return r.State != replica.Current || r.Kind == "witness" || r.Joining
	})
	return len(current) == 1 && current[0].Node == node
}

// ReplaceNode gives one node another's part in every container.
func (o *Operator) ReplaceNode(ctx context.Context, r admin.Replacement) (outcome admin.Outcome, err error) {
	for _, name := range []string{r.Old, r.New} {
		if _, err := o.member(name); err != nil {
			return outcome, err
		}
	}
	if r.Old == r.New {
		return outcome, admin.ErrInvalid.Errorf("node %s cannot replace itself; if its data directory is gone, use `votefs serve --join TOKEN --replace` there", r.Old)
	}
	err = o.takeOutOfRules(ctx, r.Old, &outcome, func(status replica.Status) (*record.Rules, error) {
		next, err := layout.Replacing(status.Rules, r.Old, r.New)
		return next, admin.ErrInvalid.Wrap(err)
	})
	if err != nil {
		return outcome, err
	}
	outcome.Did("Node %s represents no container now. To take it out of the cluster, run `votefs node remove %[1]s`.", r.Old)
	o.awaitProofs(ctx, &outcome)
	return outcome, nil
}

// takeOutOfRules gives each container that node represents the rules that successor
// returns. It changes none unless all can change.
func (o *Operator) takeOutOfRules(ctx context.Context, node string, outcome *admin.Outcome, successor func(replica.Status) (*record.Rules, error)) error {
	type step struct {
		container membership.ContainerRecord
		next      *record.Rules
	}
	var steps []step
	for _, c := range o.Containers() {
		status := o.awaitWritable(ctx, c.ID)
		var next *record.Rules
		var err error
		switch {
		case status.Rules == nil || c.ID == replica.Root && !status.Writable:
			err = errNoQuorum(c, status)
		case status.Rules.Member(node) == nil:
			continue
		default:
			next, err = successor(status)
			if err == nil {
				err = o.fillSegments(next)
			}
			if err == nil {
				err = o.checkChange(ctx, c, status, next)
			}
		}
		if err != nil {
			return fmt.Errorf("nothing has changed, because %s cannot spare node %s: %w", c.Path, node, err)
		}
		steps = append(steps, step{c, next})
		if !status.Rules.Pinned {
			outcome.Warnings = append(outcome.Warnings, "nodes that join from now on get no vote by themselves; give them one with `votefs container set /`")
		}
	}
	for _, s := range steps {
		if err := o.applyRules(ctx, s.container, s.next, outcome); err != nil {
			return err
		}
	}
	return nil
}
