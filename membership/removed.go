package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// refusalTimeout is short, since a node that refuses does so at once.
const refusalTimeout = 500 * time.Millisecond

// noteRefusal is how a removed node finds out, since nobody will tell it. A
// peer whose catalog is behind refuses too, for a moment.
func (a *Agent) noteRefusal(peer string) {
	if _, logged := a.refusals.LoadOrStore(peer, true); !logged {
		a.log.Warn("a peer does not take this node for a member; if it has been removed or replaced, stop it and delete its data directory", "node", peer)
	}
}

// RefusedBy returns the peers that refuse this node's key, provided that none accepts it: the node has then been removed
// or replaced.
func (a *Agent) RefusedBy(ctx context.Context) (refusing []string) {
	peers := a.peers()
	if !slices.ContainsFunc(peers, func(peer string) bool { _, ever := a.refusals.Load(peer); return ever }) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, refusalTimeout)
	defer cancel()
	answers := make([]chan error, len(peers))
	for i, peer := range peers {
		answers[i] = make(chan error, 1)
		go func() {
			_, err := a.call(ctx, peer, exchangeMethod, a.catalog.Load().encode())
			answers[i] <- err
		}()
	}
	for i, peer := range peers {
		if err := <-answers[i]; err == nil {
			a.refusals.Delete(peer)
			return nil
		} else if status.Code(err) == codes.PermissionDenied {
			refusing = append(refusing, peer)
		}
	}
	return refusing
}

// ErrRemoved means that the data directory is that of a node which is a member no longer.
var ErrRemoved = errors.New("has been removed from its cluster")

// checkStillMember asks the issuer of the token that a member was started with whether it still is one.
func (a *Agent) checkStillMember(ctx context.Context, t token) error {
	issuer, known := a.catalog.Load().issuerOf(t)
	if !known {
		a.log.Warn("the token is not used: this data directory is a member's already, and knows no node that issued it; to join afresh, use a new one", "dir", a.dir.Path())
		return nil
	}
	if issuer.Name == a.Self().Name {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, refusalTimeout)
	defer cancel()
	if _, err := a.connector.callOnce(ctx, dialer(t.address), exchangeMethod, a.catalog.Load().encode(), issuer.holdsKey); status.Code(err) == codes.PermissionDenied {
		return fmt.Errorf("node %s %w, and its key is refused; to join again, delete %s or name a new directory with --data", a.Self().Name, ErrRemoved, a.dir.Path())
	}
	return nil
}
