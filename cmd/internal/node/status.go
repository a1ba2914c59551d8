package node

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"votefs/cmd/internal/admin"
)

// Status is the operator's, with what this node knows of its own mounts.
func (n *Node) Status(ctx context.Context, none admin.None) (admin.ClusterStatus, error) {
	status, err := n.operator.Status(ctx, none)
	if err != nil {
		return status, err
	}
	status.DeadMounts = n.deadMounts()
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

// deadMounts returns the node's own mount if it has ended, and any other that was aborted and is still in the way.
func (n *Node) deadMounts() (dirs []string) {
	m := &n.mounts
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, live := range m.live {
		if !live.detached {
			maps.DeleteFunc(m.ended, func(_ string, ended mountSettings) bool { return ended.Dir == live.Dir })
		}
	}
	for name, ended := range m.ended {
		if name == ownMount || deviceAt(ended.Dir) == ended.device {
			dirs = append(dirs, ended.Dir)
		}
	}
	slices.Sort(dirs)
	return dirs
}
