package membership

import (
	"crypto/ed25519"
	"net"
	"sync"

	"google.golang.org/grpc/credentials"
)

// callers holds the incoming connections. A call is authorised only as it
// begins, so a removed node's streams would otherwise run on.
type callers struct{ open sync.Map }

type caller struct {
	net.Conn
	key ed25519.PublicKey
	in  *callers
}

func (c *caller) Close() error {
	c.in.open.Delete(c)
	return c.Conn.Close()
}

// watched is credentials that note each connection in callers.
type watched struct {
	credentials.TransportCredentials
	callers *callers
}

func (w watched) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := w.TransportCredentials.ServerHandshake(raw)
	if err != nil {
		return nil, nil, err
	}
	proof, _ := info.(credentials.TLSInfo)
	c := &caller{Conn: conn, key: certifiedKey(proof.State.PeerCertificates), in: w.callers}
	w.callers.open.Store(c, raw)
	return c, info, nil
}

// hangUp ends every connection to and from a node that has left the catalog.
func (n *Node) hangUp(m Member) {
	n.callers.open.Range(func(key, value any) bool {
		// The raw socket, because closing TLS could wait for a peer that is gone.
		if raw, ok := value.(net.Conn); ok && key.(*caller).key.Equal(m.Key) {
			_ = raw.Close()
		}
		return true
	})
	n.connMu.Lock()
	conn := n.conns[m.Name]
	delete(n.conns, m.Name)
	n.connMu.Unlock()
	if conn != nil {
		go func() { _ = conn.Close() }()
	}
}
