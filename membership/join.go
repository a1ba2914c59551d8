package membership

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// ProtocolVersion covers everything that nodes say to one another.
	ProtocolVersion = 1

	// reachTimeout lets a joiner start a moment before the token's issuer.
	reachTimeout = 3 * time.Second
	// admitTimeout outlasts a takeover, but not an operator's patience.
	admitTimeout = 15 * time.Second
	joinTimeout  = reachTimeout + admitTimeout + exchangeTimeout + 5*time.Second
)

type joinRequest struct {
	Protocol int    `json:"protocol"`
	Token    string `json:"token"`
	Member   Member `json:"node"`
	Replace  bool   `json:"replace,omitempty"`
}

// appliedTo returns the catalog that results from granting the request.
func (r joinRequest) appliedTo(c *catalog) (*catalog, error) {
	if r.Replace {
		return c.replacing(r.Member)
	}
	return c.with(r.Member)
}

// Join asks the token's issuer to admit this node. If it fails, calling it
// again from the same data directory is safe.
func (n *Node) Join(ctx context.Context, tokenText string) error {
	t, err := parseToken(tokenText)
	if err != nil {
		return err
	}
	socket, err := reach(ctx, t.address)
	if err != nil {
		return fmt.Errorf("cannot reach %s, which issued the token (%w); check that votefs runs there and that no firewall blocks the port", t.address, err)
	}
	defer func() { _ = socket.Close() }()
	// The address that reaches the issuer is the best guess at one it can reach.
	self, err := n.candidate(func() net.IP {
		local, _ := socket.LocalAddr().(*net.TCPAddr)
		return local.IP
	})
	if err != nil {
		return err
	}
	if n.config.Replace {
		self.Segment = n.config.Segment // by default, its predecessor's
	}
	reply, err := n.askToJoin(ctx, socket, t, joinRequest{Protocol: ProtocolVersion, Token: tokenText, Member: self, Replace: n.config.Replace})
	if err != nil {
		return err
	}
	return n.adoptEncoded(reply)
}

func reach(ctx context.Context, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, reachTimeout)
	defer cancel()
	var first error // the last is only ever our own timeout
	for {
		socket, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err == nil {
			return socket, nil
		}
		if first == nil {
			first = netCause(err)
		}
		select {
		case <-ctx.Done():
			return nil, first
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// askToJoin sends the token only to a peer that holds the issuer's key.
func (n *Node) askToJoin(ctx context.Context, socket net.Conn, t token, request joinRequest) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	var impostor atomic.Bool
	accept := func(key ed25519.PublicKey) error {
		if fingerprint(key) != t.fingerprint {
			impostor.Store(true)
			return errors.New("not the token's issuer")
		}
		return nil
	}
	dial := func(context.Context, string) (net.Conn, error) { return socket, nil }
	conn, err := n.identity.newClient(dial, accept, grpc.ConnectParams{Backoff: redial.Backoff, MinConnectTimeout: handshakeTimeout})
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	encoded, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	reply, err := invoke(ctx, conn, joinMethod, encoded)
	switch {
	case err == nil:
		return reply, nil
	case impostor.Load():
		return nil, fmt.Errorf("the token is wrong: the node at %s did not issue it; get a new one with `votefs token` on a node of the cluster", t.address)
	case status.Code(err) == codes.FailedPrecondition:
		return nil, fmt.Errorf("%s refused the join: %s", t.address, status.Convert(err).Message())
	default:
		return nil, fmt.Errorf("%s did not answer the join (%s); check that votefs runs there, and try again", t.address, status.Convert(err).Message())
	}
}

func (n *Node) handleJoin(ctx context.Context, encoded []byte) ([]byte, error) {
	request, err := n.vet(ctx, encoded)
	if err == nil {
		// This tells the others too, whom the joiner calls as soon as it has its answer.
		err = n.amend(ctx, "the new node", request.appliedTo, request.Member.Name)
	}
	if err != nil {
		return nil, status.Error(codes.FailedPrecondition, err.Error())
	}
	return json.Marshal(n.catalog.Load())
}

// vet makes every check that needs no quorum.
func (n *Node) vet(ctx context.Context, encoded []byte) (request joinRequest, err error) {
	// Another version's request may fit only in part, so its version comes first.
	err = json.Unmarshal(encoded, &request)
	if request.Protocol != ProtocolVersion {
		return request, fmt.Errorf("the cluster speaks protocol version %d and the new node version %d; install the same votefs release on both", ProtocolVersion, request.Protocol)
	}
	if err != nil {
		return request, fmt.Errorf("the request is damaged: %w", err)
	}
	if err := n.identity.verify(request.Token, time.Now()); err != nil {
		return request, err
	}
	joiner := &request.Member
	joiner.Key = callerKey(ctx) // the one that TLS proved, whatever the request says
	if request.Replace {
		if err := n.vetHeir(ctx, joiner); err != nil {
			return request, err
		}
	}
	if err := joiner.check(); err != nil {
		return request, err
	}
	if _, err := request.appliedTo(n.catalog.Load()); err != nil {
		return request, err
	}
	// A member's address is for good, so a useless one is best caught now.
	socket, err := (&net.Dialer{Timeout: reachTimeout}).DialContext(ctx, "tcp", joiner.Address)
	if err != nil {
		return request, fmt.Errorf("it cannot reach the new node at %s (%w); open that port, or give a reachable address with --advertise", joiner.Address, netCause(err))
	}
	_ = socket.Close()
	return request, nil
}
