package membership

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"votefs/membership/datadir"
)

func checkLife(m Member) error {
	if m.Life > datadir.MaxLife {
		return fmt.Errorf("the name %s has been reused too often; choose another with --name", m.Name)
	}
	return nil
}

// Member looks a node up by name.
func (n *Node) Member(name string) (Member, error) {
	m, ok := n.catalog.Load().byName(name)
	if !ok {
		return m, fmt.Errorf("there is no node called %q; the nodes are %s", name, strings.Join(n.Names(), ", "))
	}
	return m, nil
}

// Remove takes another node out of the cluster, which refuses its key from then
// on. The caller has seen to it that no container needs the node.
func (n *Node) Remove(ctx context.Context, name string) error {
	if name == n.Self().Name {
		return fmt.Errorf("node %s cannot remove itself; run this on another node", name)
	}
	return n.amend(ctx, "the removal", func(c *catalog) (*catalog, error) {
		m, ok := c.byName(name)
		if !ok {
			return c, nil
		}
		next := c.successor()
		next.Members = slices.DeleteFunc(next.Members, func(m Member) bool { return m.Name == name })
		next.Former[name] = m.Life
		return next, nil
	})
}

// vetHeir refuses to give away the name of a node that answers. That only
// guards against a slip: what keeps the two apart is that the old key is
// refused, and that votes belong to a store and not to a name.
func (n *Node) vetHeir(ctx context.Context, heir *Member) error {
	old, err := n.Member(heir.Name)
	if err != nil {
		return fmt.Errorf("%w. Give the lost node's name with --name, or drop --replace", err)
	}
	heir.Segment = cmp.Or(heir.Segment, old.Segment)
	if !old.Key.Equal(heir.Key) && (old.Name == n.Self().Name || n.answers(ctx, old.Name)) {
		return fmt.Errorf("node %s still answers at %s; stop it first, or choose another name with --name and drop --replace", old.Name, old.Address)
	}
	return nil
}

// replacing returns the catalog in which heir has the place of the node of the
// same name. Containers' rules record a node's segment, so that must stay.
func (c *catalog) replacing(heir Member) (*catalog, error) {
	if _, admitted := c.byKey(heir.Key); admitted {
		return c.with(heir)
	}
	i := slices.IndexFunc(c.Members, func(m Member) bool { return m.Name == heir.Name })
	if i < 0 {
		return nil, fmt.Errorf("there is no node called %q to replace; drop --replace", heir.Name)
	}
	old := c.Members[i]
	if heir.Role = cmp.Or(heir.Role, old.Role); heir.Segment != old.Segment || heir.Role != old.Role {
		return nil, fmt.Errorf("node %s has --segment %s and --role %s, which its replacement keeps; drop those flags", old.Name, old.Segment, old.Role)
	}
	if holder, taken := c.find(func(m Member) bool { return m.Address == heir.Address && m.Name != heir.Name }); taken {
		return nil, errAddressTaken(holder)
	}
	heir.Life, heir.Moves = old.Life+1, 0
	next := c.successor()
	next.Members[i] = heir
	return next, checkLife(heir)
}
