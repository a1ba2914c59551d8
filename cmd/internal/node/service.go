package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/control"
	"votefs/cmd/internal/report"
	"votefs/fs/posix"
	"votefs/replica/session"
)

// Token returns a join token that lasts for ttl.
func (n *Node) Token(_ context.Context, ttl time.Duration) (string, error) {
	return n.members.Token(ttl)
}

func (n *Node) revokeToken(_ context.Context, token string) (outcome admin.Outcome, err error) {
	if strings.EqualFold(token, "all") {
		outcome.Did("The tokens that node %s has issued admit no more nodes. Those of other nodes still do.", n.members.Self().Name)
		return outcome, n.members.RevokeAll()
	}
	outcome.Did("The token admits no more nodes. `votefs node list` shows those that have joined.")
	return outcome, n.members.Revoke(token)
}

func (n *Node) routes() []admin.Route {
	o, scrubs, volumes := n.operator, control.NewScrubs(n.operator, n.config.Log), n.volumes()
	return []admin.Route{
		admin.GetToken.By(n.Token),
		admin.RevokeToken.By(n.revokeToken),
		admin.GetLocks.By(n.locks),
		admin.GetStatus.By(n.Status),
		admin.GetVotes.By(o.Votes),
		admin.AwaitProofs.By(o.AwaitProofs),
		admin.GetRules.By(o.Rules),
		admin.CreateContainer.By(o.CreateContainer),
		admin.RemoveContainer.By(o.RemoveContainer),
		admin.SetContainer.By(o.SetContainer),
		admin.RecoverContainer.By(o.RecoverContainer),
		admin.SetQuota.By(o.SetQuota),
		admin.CreateSnapshot.By(o.CreateSnapshot),
		admin.ListSnapshots.By(o.ListSnapshots),
		admin.RemoveSnapshot.By(o.RemoveSnapshot),
		admin.RestoreSnapshot.By(o.RestoreSnapshot),
		admin.DiffSnapshots.By(o.DiffSnapshots),
		admin.SetSchedule.By(o.SetSchedule),
		admin.Clone.By(o.Clone),
		admin.CreateVolume.By(volumes.Create),
		admin.RemoveVolume.By(volumes.Remove),
		admin.ListVolumes.By(volumes.List),
		admin.UseVolume.By(volumes.Use),
		admin.MarkFilled.By(volumes.MarkFilled),
		admin.NameVolumeSnapshot.By(volumes.NameSnapshot),
		admin.GetSegments.By(o.Segments),
		admin.SetSegment.By(o.SetSegment),
		admin.GetUpgrade.By(o.Upgrade),
		admin.FinishUpgrade.By(o.FinishUpgrade),
		admin.DownNode.By(o.DownNode),
		admin.RemoveNode.By(o.RemoveNode),
		admin.ReplaceNode.By(o.ReplaceNode),
		admin.AddMount.By(n.mounts.add),
		admin.Sync.By(n.sync),
		admin.GetPathMap.By(n.mounts.pathMap),
		admin.RunScrub.By(scrubs.Run),
		admin.GetScrubProgress.By(scrubs.Progress),
	}
}

// Status is the operator's, with what this node knows of its own mounts.
func (n *Node) Status(ctx context.Context, none admin.None) (admin.ClusterStatus, error) {
	status, err := n.operator.Status(ctx, none)
	if err != nil {
		return status, err
	}
	status.Pid, status.DeadMounts = os.Getpid(), n.mounts.dead()
	for _, dir := range status.DeadMounts {
		root := &status.Containers[0]
		root.Advice = append(root.Advice, fmt.Sprintf("the mount at %q has ended. Restart node %s to have it back.", dir, status.Self))
	}
	return status, nil
}

// Segments is the operator's.
func (n *Node) Segments(ctx context.Context, none admin.None) (admin.Segments, error) {
	return n.operator.Segments(ctx, none)
}

// sync waits for the pending changes of every mount, in the container that holds path and those below it.
func (n *Node) sync(ctx context.Context, path string) (outcome admin.Outcome, err error) {
	paths, holder := map[uint16]string{}, "/"
	for _, c := range n.operator.Containers() {
		paths[c.Number] = c.Path
		if within(c.Path, path) && len(c.Path) > len(holder) {
			holder = c.Path
		}
	}
	for _, m := range n.mounts.list() {
		err := m.mounted.Sync(ctx, func(number uint16) bool { return paths[number] == holder || within(path, paths[number]) })
		switch {
		case errors.Is(err, session.ErrDiverted):
			return outcome, admin.ErrDataLoss.Errorf("some changes made through %s conflicted with others' while this node was cut off; they are under lost+found", m.Dir)
		case errors.Is(err, posix.ErrLostInCrash):
			return outcome, admin.ErrDataLoss.Errorf("some changes made through %s were still pending when this node crashed, and may be lost; its log names their inodes", m.Dir)
		case errors.Is(err, session.ErrClosed): // unmounted meanwhile, which commits them
		case err != nil:
			return outcome, admin.ErrUnavailable.Errorf("changes made through %s are still pending, since no write quorum answers; see `votefs status`", m.Dir)
		}
	}
	return outcome, nil
}

// MountsLack names the quorum for which some mount is waiting, and is empty once
// all of them answer. A mount that allows writes needs a write quorum.
func (n *Node) MountsLack(ctx context.Context) string {
	for _, m := range n.mounts.list() {
		container, err := n.operator.Numbered(m.Container)
		if err != nil || m.detached || m.Stale {
			continue
		}
		c := report.Describe(container, n.host.Container(container.ID).Status(ctx, ""))
		kind, present := "write", c.Writable
		if m.ReadOnly {
			kind, present = "read", c.Readable
		}
		if !present {
			return strings.TrimSpace(fmt.Sprintf("a %s quorum for %s. %s", kind, m.Dir, strings.Join(c.Advice, " ")))
		}
	}
	return ""
}
