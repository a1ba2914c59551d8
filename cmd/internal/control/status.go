package control

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/membership"
	"votefs/replica"
	"votefs/replica/quorum"
)

// Status asks every representative of every container, and needs no quorum.
func (o *Operator) Status(ctx context.Context, _ admin.None) (admin.ClusterStatus, error) {
	containers := o.Containers()
	status := admin.ClusterStatus{Self: o.members.Self().Name, Level: o.members.Level(), Containers: make([]admin.ContainerStatus, len(containers))}
	var asking sync.WaitGroup
	for i, c := range containers {
		asking.Go(func() { status.Containers[i] = o.describe(ctx, c, "") })
	}
	disowners := o.members.RefusedBy(ctx)
	asking.Wait()
	// A representative has just been asked, which beats gossip's older guess.
	answered := map[string]bool{}
	for _, c := range status.Containers {
		for _, r := range c.Representatives {
			if !r.Joining || r.State != replica.Down {
				answered[r.Node] = answered[r.Node] || r.Trouble != "" || r.Answers()
			}
		}
	}
	for _, m := range o.members.Members() {
		up, asked := answered[m.Name]
		if !asked || m.Name == status.Self {
			up = o.members.Up(m.Name)
		}
		up = up || slices.Contains(disowners, m.Name)
		trouble, via := o.members.Incompatible(m.Name), o.members.Via(m.Name)
		status.Nodes = append(status.Nodes, admin.NodeStatus{Name: m.Name, Address: m.Address, Segment: m.Segment, Role: string(m.Role), Up: up, Trouble: trouble, Via: via})
		root := &status.Containers[0]
		if trouble != "" {
			root.Advice = slices.Insert(root.Advice, 0, trouble+".")
		}
		if len(via) > 0 {
			root.Advice = append(root.Advice, fmt.Sprintf("%s reaches %s only through %s; check the network and the firewalls between %[1]s and %[4]s.",
				status.Self, m.Name, strings.Join(via, ", "), m.Address))
		}
	}
	status.Removed = len(disowners) > 0
	if status.Removed {
		for i := range status.Containers {
			status.Containers[i].Advice = []string{}
		}
		status.Containers[0].Advice = []string{errRemoved(disowners).Error() + "."}
		return status, nil
	}
	status.Containers[0].Advice = slices.Concat(status.Containers[0].Advice, report.AdviseOnNodes(status), o.adviseOnUpgrade(status))
	return status, nil
}

func errRemoved(disowners []string) error {
	return admin.ErrRemoved.Errorf("this node has been removed or replaced, as it hears from %s, and its copies are out of date. "+
		"Stop it and delete its data directory; it can then join again with a token", report.List(disowners, "and"))
}

// checkMember keeps a removed node from going on alone with an old copy.
func (o *Operator) checkMember(ctx context.Context) error {
	if disowners := o.members.RefusedBy(ctx); len(disowners) > 0 {
		return errRemoved(disowners)
	}
	return nil
}

func (o *Operator) describe(ctx context.Context, c membership.ContainerRecord, key string) admin.ContainerStatus {
	return report.Describe(c, o.host.Container(c.ID).Status(ctx, key))
}

// electable reports whether the votes that are up can choose a coordinator.
func electable(s replica.Status) bool { return quorum.Elects(s.Rules, report.Present(s)) }

// answering reports whether a node's store for the container has answered.
func answering(s replica.Status, node string) bool {
	return slices.ContainsFunc(s.Representatives, func(r replica.MemberStatus) bool {
		return r.Node == node && r.State != replica.Down && r.State != replica.Ghost
	})
}

// downWithData returns the copies that are down, if every copy that is up lacks
// some data, which only they can have.
func downWithData(s replica.Status) (down []string) {
	for _, r := range s.Representatives {
		switch {
		case r.Kind == "witness" || r.Joining:
		case !answering(s, r.Node):
			down = append(down, r.Node)
		case r.Wanted == 0:
			return nil
		}
	}
	return down
}
