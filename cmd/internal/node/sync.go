package node

import (
	"context"
	"errors"

	"votefs/cmd/internal/admin"
	"votefs/replica/session"
)

// sync waits for the pending changes of every mount, in the container that holds path and those below it.
func (n *Node) sync(ctx context.Context, path string) (outcome admin.Outcome, err error) {
	paths, holder := map[uint16]string{}, "/"
	for _, c := range n.operator.Containers() {
		paths[c.Number] = c.Path
		if within(c.Path, path) && len(c.Path) > len(holder) {
			holder = c.Path
		}
	}
	for _, m := range n.mounts.list() {
		err := m.mounted.Sync(ctx, func(number uint16) bool { return paths[number] == holder || within(path, paths[number]) })
		switch {
		case errors.Is(err, session.ErrDiverted):
			return outcome, admin.ErrDataLoss.Errorf("some changes made through %s conflicted with others' while this node was cut off; they are under lost+found", m.Dir)
		case errors.Is(err, session.ErrClosed): // unmounted meanwhile, which commits them
		case err != nil:
			return outcome, admin.ErrUnavailable.Errorf("changes made through %s are still pending, since no write quorum answers; see `votefs status`", m.Dir)
		}
	}
	return outcome, nil
}
