// Invariant: a change of the catalog, other than a move, is committed in the root container before any node adopts it.

package membership

import (
	"context"
	"fmt"
	"slices"
)

// amend commits a change of the catalog, adopts it, and passes it on to every
// peer that answers, except those in untold. edit returns its argument if
// there is nothing to change, and may run several times.
func (a *Agent) amend(ctx context.Context, what string, edit func(*catalog) (*catalog, error), untold ...string) error {
	bounded, cancel := context.WithTimeout(ctx, admitTimeout)
	defer cancel()
	var next *catalog
	var refusal error
	err := a.commit(bounded, func(stored []byte) ([]byte, error) {
		next, refusal = a.newest(stored)
		if refusal == nil {
			next, refusal = edit(next)
		}
		if refusal != nil {
			return nil, refusal
		}
		return next.encode(), nil
	})
	switch {
	case refusal != nil:
		return refusal
	case err != nil:
		return fmt.Errorf("the cluster cannot record %s (%w); it needs a write quorum of the root container, so see `votefs status` and try again", what, err)
	}
	if err := a.catalog.adopt(next); err != nil {
		return err
	}
	a.exchange(ctx, slices.DeleteFunc(a.peers(), func(name string) bool { return slices.Contains(untold, name) })...)
	return nil
}

// newest chooses between the stored catalog and this node's. The founder's
// first catalog is not stored, and a recovery of the root container can bring
// back an old one.
func (a *Agent) newest(stored []byte) (*catalog, error) {
	ours := a.catalog.Load()
	if stored == nil {
		return ours, nil
	}
	c, err := decodeCatalog(stored)
	if err != nil {
		return nil, err
	}
	return c.merge(ours), nil
}
