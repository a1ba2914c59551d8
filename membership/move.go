package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
)

// A node is the one authority on its own address, and counts its moves. Any two
// catalogs merge their addresses by that count, whatever their versions, so a
// move needs no quorum and spreads through any node that hears of it.

// maxDisputes allows for peers that remember different moves.
const maxDisputes = 3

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
// addresses of both.
func (c *catalog) merge(other *catalog) *catalog {
	if other.Version > c.Version {
		return other.withAddresses(c.Members...)
	}
	return c.withAddresses(other.Members...)
}

func (m Member) movedTo(address string) Member {
	m.Address, m.Moves = address, m.Moves+1
	return m
}

// insist corrects a catalog that has this node somewhere else, as the cluster's
// may once the data directory has been restored from a backup. It gives up in
// the end, or two running copies of one directory would take turns for ever.
func (n *Node) insist(c *catalog) *catalog {
	listed, _ := c.byKey(n.identity.public)
	if listed.Address == n.address || n.disputes > maxDisputes {
		return c
	}
	if n.disputes++; n.disputes > maxDisputes {
		n.log.Error("another process has taken this node's place; stop whichever runs on a copy of the data directory, and restart the other", "address", listed.Address)
		return c
	}
	return c.withAddresses(listed.movedTo(n.address))
}

// relocate makes address this member's own.
func (n *Node) relocate(address string) error {
	n.adoptMu.Lock()
	defer n.adoptMu.Unlock()
	if address == n.Self().Address || n.disputes > maxDisputes {
		return nil
	}
	n.address = address
	return n.install(n.catalog.Load().withAddresses(n.Self().movedTo(address)))
}

// followMachine moves a node that listens on every interface, if its machine no
// longer has the address that peers know.
func (n *Node) followMachine(ctx context.Context) {
	if host, _, _ := net.SplitHostPort(n.listenAddress); !isWildcard(host) || n.config.Advertise != "" {
		return
	}
	if err := n.relocate(n.advertised(func() string { return n.currentHost(ctx) })); err != nil {
		n.log.Error("cannot record this node's new address", "error", err)
	}
}

// checkNoTwin refuses to move while this node's key answers at the old address.
// Two copies of a data directory would cast one vote twice.
func (n *Node) checkNoTwin() error {
	self := n.Self()
	ctx, cancel := context.WithTimeout(context.Background(), connectTimeout)
	defer cancel()
	var twin atomic.Bool
	_, _ = n.callAt(ctx, self.Address, exchangeMethod, nil, func(peer party) error {
		twin.Store(peer.key.Equal(self.Key))
		return errors.New("its key is all that was wanted")
	})
	if twin.Load() {
		return fmt.Errorf("node %s is running at %s, from a copy of this data directory; stop that one, or join from a new data directory", self.Name, self.Address)
	}
	return nil
}

// Introduce tells a member where a token's issuer is now, for when every node
// that it knew has moved. It comes before Serve. The token may have expired,
// since it is never sent, and one that no member issued does nothing. The error
// is ErrRemoved, if the issuer says so.
func (n *Node) Introduce(ctx context.Context, tokenText string) error {
	if t, err := parseToken(tokenText); err == nil {
		n.introduction = t
		return n.checkWelcome(ctx, t)
	}
	return nil
}

// seek exchanges catalogs with a lost peer at the address in the introduction.
func (n *Node) seek(ctx context.Context, peer string) {
	m, ok := n.catalog.Load().byName(peer)
	if !ok || fingerprint(m.Key) != n.introduction.fingerprint || m.Address == n.introduction.address {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	theirs, err := n.callAt(ctx, n.introduction.address, exchangeMethod, n.catalog.Load().encode(), m.holdsKey)
	if err == nil {
		_ = n.take(peer, theirs) // logged
	}
}

// callAt makes one call, on a connection of its own.
func (n *Node) callAt(ctx context.Context, address, method string, request []byte, accept func(party) error) ([]byte, error) {
	conn, err := n.newClient(func(ctx context.Context) (net.Conn, error) { return dial(ctx, address) }, accept)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	return invoke(ctx, conn, method, request)
}
