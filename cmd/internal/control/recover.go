package control

import (
	"context"
	"fmt"
	"strings"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/cmd/internal/report"
	"votefs/replica"
)

// RecoverContainer goes on without a quorum that is gone for good. Unless the
// loss is accepted, its error says what that would mean.
func (o *Operator) RecoverContainer(ctx context.Context, request admin.DataLossRequest) (outcome admin.Outcome, err error) {
	c, err := o.ContainerAt(request.Path)
	if err != nil {
		return outcome, err
	}
	if err := o.checkMember(ctx); err != nil {
		return outcome, err
	}
	status := o.awaitWritable(ctx, c.ID)
	if (status.Writable || electable(status)) && len(downWithData(status)) == 0 {
		return outcome, admin.ErrInvalid.Errorf("%s has a quorum, so there is nothing to recover; change its rules with `votefs container set`", c.Path)
	}
	var kept, lost []string
	hasCopy := false
	for _, r := range status.Representatives {
		if answering(status, r.Node) && !r.Joining {
			kept, hasCopy = append(kept, r.Node), hasCopy || r.Kind != "witness"
		} else if status.Rules.Member(r.Node) != nil && !answering(status, r.Node) {
			lost = append(lost, r.Node)
		}
	}
	if !hasCopy {
		return outcome, admin.ErrUnavailable.Errorf("no copy of %s answers, so there is nothing to recover from; start a node that has one or, if all are gone for good, see `votefs status`", c.Path)
	}
	if !request.AcceptDataLoss {
		return outcome, admin.ErrDataLoss.Errorf("%s", risk(c.Path, status, kept, lost))
	}
	container := o.host.Container(c.ID)
	if err := container.Recover(ctx); err != nil {
		return outcome, err
	}
	outcome.Did("%s is recovered, and now has %s", c.Path, layout.Format(container.Status(ctx, "").Rules))
	for _, node := range lost {
		outcome.Did("Run `votefs node remove %s`, so that it cannot come back with the old history.", node)
	}
	outcome.Did("Nodes that join from now on get no vote by themselves: give them one with `votefs container set %s --votes`.", c.Path)
	outcome.Did("Then restart the remaining nodes, whose mounts may have cached what was lost.")
	return outcome, nil
}

func risk(path string, status replica.Status, kept, lost []string) string {
	lines := []string{fmt.Sprintf("%s would go on from version %d with %s alone.", path, status.Version, report.List(kept, "and"))}
	if status.Readable {
		lines = append(lines, "That is a read quorum, so it knows of every synced write, but a file whose bytes only a lost copy had stays unreadable.")
	} else {
		lines = append(lines, "That is no read quorum, so later writes may be lost, synced ones too, and nobody can tell which.")
	}
	if len(lost) > 0 {
		lines = append(lines, fmt.Sprintf("If you can start %s again, do that instead.", report.List(lost, "or")))
	}
	return strings.Join(lines, " ") + " Nothing has changed: to go on, add --accept-data-loss"
}
