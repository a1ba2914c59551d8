package membership

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"votefs/membership/datadir"
)

func checkGeneration(m Member) error {
	if m.Generation > datadir.MaxGeneration {
		return fmt.Errorf("the name %s has been reused too often; choose another with --name", m.Name)
	}
	return nil
}

// Member looks a node up by name.
func (a *Agent) Member(name string) (Member, error) {
	m, ok := a.catalog.Load().byName(name)
	if !ok {
		return m, fmt.Errorf("there is no node called %q; the nodes are %s", name, strings.Join(a.Names(), ", "))
	}
	return m, nil
}

// Remove takes another node out of the cluster, which refuses its key from then
// on. The caller has seen to it that no container needs the node.
func (a *Agent) Remove(ctx context.Context, name string) error {
	if name == a.Self().Name {
		return fmt.Errorf("node %s cannot remove itself; run this on another node", name)
	}
	return a.amend(ctx, "the removal", func(c *catalog) (*catalog, error) {
		m, ok := c.byName(name)
		if !ok {
			return c, nil
		}
		next := c.successor()
		next.Members = slices.DeleteFunc(next.Members, func(m Member) bool { return m.Name == name })
		next.Former[name] = m.Generation
		return next, nil
	})
}

// checkReplacement refuses to give away the name of a node that answers. That only
// guards against a slip: what keeps the two apart is that the old key is
// refused, and that votes belong to a store and not to a name.
func (a *Agent) checkReplacement(ctx context.Context, replacement *Member) error {
	old, err := a.Member(replacement.Name)
	if err != nil {
		return fmt.Errorf("%w. Give the lost node's name with --name, or drop --replace", err)
	}
	replacement.Segment = cmp.Or(replacement.Segment, old.Segment)
	if !old.Key.Equal(replacement.Key) && (old.Name == a.Self().Name || a.answers(ctx, old.Name)) {
		return fmt.Errorf("node %s still answers at %s; stop it first, or choose another name with --name and drop --replace", old.Name, old.Address)
	}
	return nil
}

// replacing returns the catalog in which replacement has the place of the node of the
// same name. Containers' rules record a node's segment, so that must stay.
func (c *catalog) replacing(replacement Member) (*catalog, error) {
	if _, admitted := c.byKey(replacement.Key); admitted {
		return c.with(replacement)
	}
	i := slices.IndexFunc(c.Members, func(m Member) bool { return m.Name == replacement.Name })
	if i < 0 {
		return nil, fmt.Errorf("there is no node called %q to replace; drop --replace", replacement.Name)
	}
	old := c.Members[i]
	replacement.Role = cmp.Or(replacement.Role, old.Role)
	if replacement.Segment != old.Segment || replacement.Role != old.Role {
		return nil, fmt.Errorf("node %s has --segment %s and --role %s, which its replacement keeps; drop those flags", old.Name, old.Segment, old.Role)
	}
	if holder, taken := c.find(func(m Member) bool { return m.Address == replacement.Address && m.Name != replacement.Name }); taken {
		return nil, errAddressTaken(holder)
	}
	replacement.Generation, replacement.Moves = old.Generation+1, 0
	next := c.successor()
	next.Members[i] = replacement
	return next, checkGeneration(replacement)
}
