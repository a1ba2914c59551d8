package node

import (
	"context"
	"strings"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/control"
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
	o, scrubs := n.operator, control.NewScrubs(n.operator, n.config.Log)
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
		admin.GetSegments.By(o.Segments),
		admin.SetSegment.By(o.SetSegment),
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
