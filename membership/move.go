// Invariant: a node is the one authority on its own address, and counts its moves. Any two
// catalogs merge their addresses by that count, whatever their versions, so a
// move needs no quorum and spreads through any node that hears of it.

package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
)

// withAddresses returns c, or a copy in which nodes have the later addresses
// that others gives them.
func (c *catalog) withAddresses(others ...Member) *catalog {
	for _, other := range others {
		i := slices.IndexFunc(c.Members, func(m Member) bool { return m.Key.Equal(other.Key) })
		if i < 0 || cmp.Or(cmp.Compare(other.Moves, c.Members[i].Moves), cmp.Compare(other.Address, c.Members[i].Address)) <= 0 {
			continue
		}
		next := *c
		next.Members = slices.Clone(c.Members)
		next.Members[i].Address, next.Members[i].Moves = other.Address, other.Moves
		c = &next
	}
	return c
}

// merge returns the newer of two catalogs, c if neither is, with the later
// addresses of both. The level comes before the version, which the two sides of
// a fork both count up.
func (c *catalog) merge(other *catalog) *catalog {
	if cmp.Or(cmp.Compare(other.level(), c.level()), cmp.Compare(other.Version, c.Version)) > 0 {
		return other.withAddresses(c.Members...)
	}
	return c.withAddresses(other.Members...)
}

func (m Member) movedTo(address string) Member {
	m.Address, m.Moves = address, m.Moves+1
	return m
}

// followMachine moves a node that listens on every interface, if its machine no
// longer has the address that peers know.
func (a *Agent) followMachine(ctx context.Context) {
	if !isWildcard(hostOf(a.listenAddress)) || a.config.Advertise != "" {
		return
	}
	if err := a.catalog.relocate(a.advertised(func() string { return a.currentHost(ctx) })); err != nil {
		a.log.Error("cannot record this node's new address", "error", err)
	}
}

// checkNoDuplicate refuses to move while this node's key answers at the old address.
// Two copies of a data directory would cast one vote twice.
func (a *Agent) checkNoDuplicate() error {
	self := a.Self()
	ctx, cancel := context.WithTimeout(context.Background(), connectTimeout)
	defer cancel()
	var duplicate atomic.Bool
	_, _ = a.connector.callOnce(ctx, dialer(self.Address), exchangeMethod, nil, func(peer party) error {
		duplicate.Store(peer.key.Equal(self.Key))
		return errors.New("its key is all that was wanted")
	})
	if duplicate.Load() {
		return fmt.Errorf("node %s is running at %s, from a copy of this data directory; stop that one, or join from a new data directory", self.Name, self.Address)
	}
	return nil
}

// Introduce tells a member where a token's issuer is now, for when every node
// that it knew has moved. It comes before Serve. The token may have expired,
// since it is never sent, and one that no member issued does nothing. The error
// is ErrRemoved, if the issuer says so.
func (a *Agent) Introduce(ctx context.Context, tokenText string) error {
	if t, err := parseToken(tokenText); err == nil {
		a.introduction = t
		return a.checkStillMember(ctx, t)
	}
	return nil
}

// seek exchanges catalogs with a lost peer at the address in the introduction.
func (a *Agent) seek(ctx context.Context, peer string) {
	m, ok := a.catalog.Load().byName(peer)
	if !ok || fingerprint(m.Key) != a.introduction.fingerprint || m.Address == a.introduction.address {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	theirs, err := a.connector.callOnce(ctx, dialer(a.introduction.address), exchangeMethod, a.catalog.Load().encode(), m.holdsKey)
	if err == nil {
		_ = a.take(peer, theirs) // logged
	}
}
