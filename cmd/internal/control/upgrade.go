package control

import (
	"context"
	"errors"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/membership"
)

// Upgrade asks every node for its release, and needs no quorum.
func (o *Operator) Upgrade(ctx context.Context, _ admin.None) (admin.UpgradeStatus, error) {
	if err := o.checkMember(ctx); err != nil {
		return admin.UpgradeStatus{}, err
	}
	releases := o.members.Releases(ctx)
	status := admin.UpgradeStatus{Self: o.members.Self().Name, Level: o.members.Level(), NewestLevel: membership.NewestLevel, Advice: []string{}}
	for _, r := range releases {
		status.Nodes = append(status.Nodes, admin.NodeRelease{Name: r.Node, Up: r.NewestLevel > 0, Release: r.Name, NewestLevel: r.NewestLevel})
		if trouble := o.members.Incompatible(r.Node); trouble != "" {
			status.Advice = append(status.Advice, trouble+".")
		}
	}
	status.Advice = append(status.Advice, report.AdviseOnUpgrade(status.Level, releases)...)
	return status, nil
}

// adviseOnUpgrade goes by what the connections have shown, so that `status` waits for no node on its account.
func (o *Operator) adviseOnUpgrade(s admin.ClusterStatus) []string {
	releases := make([]membership.Release, len(s.Nodes))
	for i, n := range s.Nodes {
		releases[i].Node = n.Name
		if n.Up {
			releases[i].NewestLevel = o.members.NewestLevelOf(n.Name)
		}
	}
	return report.AdviseOnUpgrade(s.Level, releases)
}

// FinishUpgrade raises the cluster to the newest level that this node knows.
func (o *Operator) FinishUpgrade(ctx context.Context, _ admin.None) (outcome admin.Outcome, err error) {
	if err := o.checkMember(ctx); err != nil {
		return outcome, err
	}
	before := o.members.Level()
	err = o.members.RaiseLevel(ctx)
	if unready, ok := errors.AsType[membership.UnreadyError](err); ok {
		return outcome, admin.ErrUnavailable.Errorf("the cluster stays at level %d. %s Then run `votefs upgrade finish` again", before, report.StepsToUpgrade(unready))
	}
	if err != nil {
		return outcome, err
	}
	if level := o.members.Level(); level > before {
		outcome.Did("The cluster is now at level %d. Releases that do not know that level can no longer be used in it.", level)
	} else {
		outcome.Did("The cluster is at level %d already.", level)
	}
	return outcome, nil
}
