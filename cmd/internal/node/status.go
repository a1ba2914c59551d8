package node

import (
	"context"
	"fmt"

	"votefs/cmd/internal/admin"
)

// Status is the operator's, with what this node knows of its own mounts.
func (n *Node) Status(ctx context.Context, none admin.None) (admin.ClusterStatus, error) {
	status, err := n.operator.Status(ctx, none)
	if err != nil {
		return status, err
	}
	status.DeadMounts = n.mounts.dead()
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
