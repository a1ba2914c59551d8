package node

import (
	"context"
	"fmt"
	"strings"

	"votefs/cmd/internal/report"
)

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
