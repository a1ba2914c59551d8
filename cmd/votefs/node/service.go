package node

import (
	"context"
	"fmt"
	"time"

	"votefs/cmd/votefs/admin"
	"votefs/fs"
	"votefs/replica"
	"votefs/replica/quorum"
)

// resolveTimeout outlasts a takeover.
const resolveTimeout = 8 * time.Second

// Token implements admin.Service.
func (n *Node) Token(_ context.Context, ttl time.Duration) (string, error) {
	return n.members.Token(ttl)
}

// Status implements admin.Service.
func (n *Node) Status(ctx context.Context) (admin.Status, error) {
	root := describe(n.container.Status(ctx, ""))
	// A representative has just been asked, which beats gossip's older guess.
	answered := map[string]bool{}
	for _, r := range root.Representatives {
		answered[r.Node] = r.State != admin.Down
	}
	status := admin.Status{Self: n.members.Self().Name, Containers: []admin.Container{root}}
	for _, m := range n.members.Members() {
		up, asked := answered[m.Name]
		if !asked || m.Name == status.Self {
			up = n.members.Up(m.Name)
		}
		status.Nodes = append(status.Nodes, admin.Node{Name: m.Name, Address: m.Address, Segment: m.Segment, Role: string(m.Role), Up: up})
	}
	return status, nil
}

// Votes implements admin.Service.
func (n *Node) Votes(ctx context.Context, path string) (admin.Container, error) {
	key, err := n.resolve(ctx, path)
	if err != nil {
		return admin.Container{}, err
	}
	return describe(n.container.Status(ctx, key)), nil
}

func (n *Node) resolve(ctx context.Context, path string) (key string, err error) {
	n.adminMu.Lock()
	defer n.adminMu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
	defer cancel()
	switch key, err = fs.Resolve(ctx, n.sessionNamed("admin"), path); {
	case err == nil:
		return key, nil
	case ctx.Err() != nil:
		return "", fmt.Errorf("cannot look up %s without a quorum; `votefs status` says which votes are missing", path)
	default:
		return "", fmt.Errorf("cannot look up %s (%w); give a path in a mount, or from the filesystem's root", path, err)
	}
}

func describe(s replica.Status) admin.Container {
	r, w := quorum.Sizes(s.Rules)
	c := admin.Container{
		Path: "/", Protocol: quorum.Name(s.Rules.GetProtocol()), R: int(r), W: int(w), Coordinator: s.Coordinator,
		Readable: s.Readable, Writable: s.Writable, Healthy: s.Healthy(), Version: s.Version,
		Block: []string{}, Representatives: []admin.Representative{},
	}
	for _, r := range s.Representatives {
		c.Representatives = append(c.Representatives, admin.Representative{
			Node: r.Node, Kind: r.Kind, Votes: r.Votes, Version: r.Version, State: r.State, Joining: r.Joining,
		})
		if quorum.Votes(s.Rules.Member(r.Node)) && !r.Joining {
			c.Block = append(c.Block, r.Node)
		}
	}
	return c
}
