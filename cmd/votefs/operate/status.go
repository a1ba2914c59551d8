package operate

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"votefs/cmd/votefs/admin"
	"votefs/cmd/votefs/report"
	"votefs/fs"
	"votefs/membership"
	"votefs/replica"
	"votefs/replica/quorum"
	"votefs/replica/session"
)

// Status asks every representative of every container, and needs no quorum.
func (o *Operator) Status(ctx context.Context, _ admin.None) (admin.Status, error) {
	containers := o.Containers()
	status := admin.Status{Self: o.members.Self().Name, Containers: make([]admin.Container, len(containers))}
	var asking sync.WaitGroup
	for i, c := range containers {
		asking.Go(func() { status.Containers[i] = o.describe(ctx, c, "") })
	}
	asking.Wait()
	// A representative has just been asked, which beats gossip's older guess.
	answered := map[string]bool{}
	for _, c := range status.Containers {
		for _, r := range c.Representatives {
			if !r.Joining || r.State != replica.Down {
				answered[r.Node] = answered[r.Node] || r.Trouble != "" || r.State != replica.Down && r.State != replica.Ghost
			}
		}
	}
	for _, m := range o.members.Members() {
		up, asked := answered[m.Name]
		if !asked || m.Name == status.Self {
			up = o.members.Up(m.Name)
		}
		status.Nodes = append(status.Nodes, admin.Node{Name: m.Name, Address: m.Address, Segment: m.Segment, Role: string(m.Role), Up: up})
	}
	return status, nil
}

func (o *Operator) describe(ctx context.Context, c membership.Container, key string) admin.Container {
	return report.Describe(c, o.host.Container(c.ID).Status(ctx, key))
}

// Votes describes one file's container, with each representative's version of that file.
func (o *Operator) Votes(ctx context.Context, path string) (admin.Container, error) {
	root := o.Containers()[0]
	if whole := o.describe(ctx, root, ""); path == "/" && !whole.Writable {
		return whole, nil
	}
	o.treeMu.Lock()
	defer o.treeMu.Unlock()
	bounded, cancel := context.WithTimeout(ctx, takeoverTimeout)
	defer cancel()
	switch key, err := fs.Resolve(bounded, func(options session.Options) *session.Session {
		return o.host.Container(replica.Root).NewSession("admin", options)
	}, path); {
	case err == nil:
		return o.describe(ctx, root, key), nil
	case bounded.Err() != nil:
		return admin.Container{}, fmt.Errorf("cannot look up %s without a quorum; `votefs status` says which votes are missing", path)
	default:
		return admin.Container{}, fmt.Errorf("cannot look up %s (%w); give a path in a mount, or from the filesystem's root", path, err)
	}
}

// electable reports whether the votes that are up can choose a coordinator.
func electable(s replica.Status) bool { return quorum.Elects(s.Rules, report.Present(s)) }

// answering reports whether a node's store for the container has answered.
func answering(s replica.Status, node string) bool {
	return slices.ContainsFunc(s.Representatives, func(r replica.Representative) bool {
		return r.Node == node && r.State != replica.Down && r.State != replica.Ghost
	})
}
