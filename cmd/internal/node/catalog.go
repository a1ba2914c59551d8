package node

import (
	"context"
	"errors"

	"votefs/replica"
	"votefs/replica/session"
)

// commitCatalog is membership's Commit, as a transaction on the root container.
func (n *Node) commitCatalog(ctx context.Context, change func(old []byte) ([]byte, error)) error {
	select {
	case n.catalogBusy <- struct{}{}:
		defer func() { <-n.catalogBusy }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for {
		// A diverted change met another node's, and runs again on top of that.
		if err := n.tryCatalog(ctx, change); !errors.Is(err, session.ErrDiverted) || ctx.Err() != nil {
			return err
		}
	}
}

// tryCatalog has a session of its own, so that no lock on the catalog stays
// with a node that might die.
func (n *Node) tryCatalog(ctx context.Context, change func(old []byte) ([]byte, error)) error {
	s := n.host.Container(replica.Root).NewSession("catalog", session.Options{})
	defer func() { _ = s.Close(ctx) }()
	err := s.Run(ctx, func(tx *session.Tx) error {
		old, _ := tx.Get(replica.CatalogKey)
		next, err := change(old.Value)
		if err == nil {
			tx.Put(replica.CatalogKey, session.Entry{Value: next})
		}
		return err
	})
	if err != nil {
		return err
	}
	return s.Sync(ctx)
}
