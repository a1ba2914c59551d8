package control

// A container cannot be made with a node that is down, and a volume must be. So one with the default rules is made without
// such nodes, and the root container's coordinator gives them their parts once they are back.

import (
	"context"
	"log/slog"
	"slices"
	"strings"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/membership"
	"votefs/replica"
	"votefs/store/base/span"
	"votefs/store/base/wake"
	"votefs/store/record"
)

// absent returns the nodes that a new volume can start without.
func (vs Volumes) absent(ctx context.Context, r admin.VolumeRequest, rules *record.Rules) (nodes []string) {
	if _, chosen := r.Options["votes"]; chosen {
		return nil
	}
	root := vs.o.host.Container(replica.Root).Status(ctx, "")
	for _, m := range rules.Members {
		if !answering(root, m.Node) {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}

func without(rules *record.Rules, nodes []string) (_ *record.Rules, err error) {
	for _, node := range nodes {
		rules.Pinned = true // which keeps the protocol
		if rules, err = layout.Without(rules, node); err != nil {
			return nil, admin.ErrUnavailable.Errorf("the volume cannot be made while %s is down (%w); start it", node, err)
		}
	}
	return rules, nil
}

// Keep does what volumes need in the background, until ctx ends.
func (vs Volumes) Keep(ctx context.Context, log *slog.Logger) {
	vs.forgetEarlierBoots(ctx)
	root := vs.o.host.Container(replica.Root)
	for wake.Sleep(ctx, upkeepEvery) {
		if len(root.Peek(ctx, span.Range{Lo: lackingSpace, Hi: lackingSpace + "\xff"})) == 0 {
			continue
		}
		list, _ := vs.List(ctx, admin.None{}) // the next round tries again
		for _, v := range list.Volumes {
			down := func(node string) bool { _, err := vs.o.member(node); return err == nil && !vs.o.members.Up(node) }
			if v.State != admin.VolumeReady || len(v.Lacks) == 0 || slices.ContainsFunc(v.Lacks, down) {
				continue
			}
			if err := vs.complete(ctx, v); err != nil && ctx.Err() == nil {
				log.Warn("cannot give a volume the nodes that it was made without; will try again", "volume", v.Name, "error", err)
			}
		}
	}
}

// complete leaves alone a volume whose nodes an operator has changed meanwhile.
func (vs Volumes) complete(ctx context.Context, v admin.Volume) error {
	current, err := vs.o.Rules(ctx, volumePath(v.Name))
	if err != nil {
		return err
	}
	wanted, _, err := vs.parseOptions(ctx, admin.VolumeRequest{Name: v.Name, Options: v.Options})
	if err != nil {
		return err
	}
	made, err := without(layout.Of(wanted), v.Lacks)
	if err == nil && layout.Format(made) == layout.Format(current) {
		if _, err := vs.o.SetContainer(ctx, admin.RulesRequest{Path: volumePath(v.Name), Rules: wanted}); err != nil {
			return err
		}
	}
	return vs.o.inRegistry(ctx, func(reg registry) error {
		now, err := reg.volume(v.Name)
		if err == nil && now.Created.Equal(v.Created) {
			now.Lacks = nil
			reg.save(now)
		}
		return err
	})
}

// forgetEarlierBoots ends the uses that went with this machine's last run, once there is a quorum.
func (vs Volumes) forgetEarlierBoots(ctx context.Context) {
	if !slices.ContainsFunc(vs.o.Containers(), func(c membership.ContainerRecord) bool { return strings.HasPrefix(c.Path, volumePath("")) }) {
		return
	}
	self := vs.o.members.Self().Name
	for vs.o.inRegistry(ctx, func(reg registry) error {
		for _, u := range reg.uses("") {
			if u.node == self && u.boot != vs.boot {
				reg.Clear(span.Key(u.key()))
			}
		}
		return nil
	}) != nil && wake.Sleep(ctx, upkeepEvery) {
	}
}
