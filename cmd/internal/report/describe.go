// Package report words a cluster's state for an operator: aligned tables, then
// what needs attention and what to do about it.
package report

import (
	"fmt"
	"slices"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/membership"
	"votefs/replica"
	"votefs/replica/quorum"
)

// Describe works out what a container's state means.
func Describe(entry membership.ContainerRecord, s replica.Status) admin.ContainerStatus {
	path, ready := entry.Path, entry.Ready
	r, w := quorum.Sizes(s.Rules)
	c := admin.ContainerStatus{
		Path: path, ID: entry.ID, Protocol: quorum.Name(s.Rules.GetProtocol()), R: int(r), W: int(w), MinCopies: quorum.MinCopies(s.Rules),
		Coordinator: s.Coordinator, Readable: s.Readable, Writable: s.Writable, Healthy: s.Healthy() && ready, Version: s.Version,
		UpgradeAfter: time.Duration(s.Rules.GetUpgradeAfterNs()).Seconds(), Unfinished: !ready, VotesTotal: int(quorum.Total(s.Rules)),
		Block: []string{}, Representatives: []admin.RepresentativeStatus{}, Advice: []string{}, Quota: describeQuota(s.Account),
	}
	for _, r := range s.Representatives {
		m := s.Rules.Member(r.Node)
		c.Representatives = append(c.Representatives, admin.RepresentativeStatus{
			Node: r.Node, Kind: r.Kind, Votes: r.Votes, Version: r.Version, State: r.State, Joining: r.Joining, Wanted: r.Wanted,
			Excluded: m.GetExcluded(), Upgraded: m.GetUpgraded(), Forked: r.Forked, GhostOn: r.GhostOn, Trouble: r.Trouble, FreeBytes: r.FreeBytes,
			TotalBytes: r.TotalBytes, ChecksumErrors: r.ChecksumErrors,
		})
		if quorum.Votes(m) && !r.Joining {
			c.Block = append(c.Block, r.Node)
			if r.Presence >= quorum.Comatose {
				c.VotesUp += r.Votes
			}
		}
	}
	o := newOutlook(s)
	if s.Writable {
		c.CanLose = o.canLose()
	}
	switch {
	case !ready:
		c.Advice = []string{fmt.Sprintf("its creation has not finished. Run `votefs container create %s` again, or `votefs container remove %[1]s`.", shellWord(path))}
	case s.Rules == nil:
		c.Advice = []string{"no representative answers with its rules. Start or reconnect the nodes that hold its copies."}
		if entry.ID != replica.Root {
			c.Advice = append(c.Advice, adviseGivingUp(c))
		}
		for _, r := range c.Representatives {
			if r.Trouble != "" {
				c.Advice = append(c.Advice, r.Node+" "+adviseOn(c, r))
			}
		}
	default:
		c.Advice = append(c.Advice, slices.Concat(adviseOnService(c, o), adviseOnRepresentatives(c), adviseOnQuota(c))...)
	}
	return c
}
