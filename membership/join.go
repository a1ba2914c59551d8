// Invariant: a joiner shows its token only to the node that issued it, and is admitted with the key that TLS has proved.

package membership

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"votefs/store/base/wake"
)

const (
	// reachTimeout lets a joiner start a moment before the token's issuer.
	reachTimeout = 3 * time.Second
	// admitTimeout outlasts a takeover, and is short enough for an operator to wait out.
	admitTimeout = 15 * time.Second
	joinTimeout  = reachTimeout + admitTimeout + exchangeTimeout + 5*time.Second
)

type joinRequest struct {
	Token   string `json:"token"`
	Member  Member `json:"node"`
	Replace bool   `json:"replace,omitempty"`

	newestLevel int // that the joiner's certificate names
}

// appliedTo returns the catalog that results from granting the request.
func (r joinRequest) appliedTo(c *catalog) (*catalog, error) {
	// The handshake is not enough: the level may have risen since, or without this node's knowledge.
	if r.newestLevel < c.level() {
		return nil, fmt.Errorf("the cluster is at level %d, and the new node knows only level %d; upgrade votefs on it", c.level(), r.newestLevel)
	}
	if r.Replace {
		return c.replacing(r.Member)
	}
	return c.with(r.Member)
}

// Join asks the token's issuer to admit this node. If it fails, calling it
// again from the same data directory is safe.
func (a *Agent) Join(ctx context.Context, tokenText string) error {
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
	self, err := a.candidate(func() string { return localHost(socket) })
	if err != nil {
		return err
	}
	if isLoopback(self.Address) && !isLocal(net.ParseIP(hostOf(socket.RemoteAddr().String()))) {
		return fmt.Errorf("the other machines cannot reach this node at %s, which is their own loopback; give --listen or --advertise an address of this machine's, such as %s",
			self.Address, localHost(socket))
	}
	if a.config.Replace {
		self.Segment = a.config.Segment // by default, its predecessor's
	}
	reply, err := a.askToJoin(ctx, socket, t, joinRequest{Token: t.String(), Member: self, Replace: a.config.Replace})
	if err != nil {
		return err
	}
	return a.catalog.adoptEncoded(reply)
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
		first = cmp.Or(first, netCause(err))
		if !wake.Sleep(ctx, 100*time.Millisecond) {
			return nil, first
		}
	}
}

// askToJoin sends the token only to a peer that holds the issuer's key.
func (a *Agent) askToJoin(ctx context.Context, socket net.Conn, t token, request joinRequest) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	var met atomic.Pointer[party]
	accept := func(peer party) error {
		met.Store(&peer)
		if fingerprint(peer.key) != t.fingerprint {
			return errors.New("not the token's issuer")
		}
		return nil
	}
	encoded, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	reply, err := a.connector.callOnce(ctx, func(context.Context) (net.Conn, error) { return socket, nil }, joinMethod, encoded, accept)
	if err == nil {
		return reply, nil
	}
	if peer := met.Load(); peer != nil && fingerprint(peer.key) != t.fingerprint {
		return nil, fmt.Errorf("the token is wrong: the node at %s did not issue it; get a new one with `votefs token` on a node of the cluster", t.address)
	} else if peer != nil {
		if clash := a.identity.versions.clash("the node at "+t.address, peer.versions); clash != nil {
			return nil, clash
		}
	}
	if status.Code(err) == codes.FailedPrecondition {
		return nil, fmt.Errorf("%s refused the join: %s", t.address, status.Convert(err).Message())
	}
	return nil, fmt.Errorf("%s did not answer the join (%s); check that votefs runs there, and try again", t.address, status.Convert(err).Message())
}

func (a *Agent) handleJoin(ctx context.Context, encoded []byte) ([]byte, error) {
	request, err := a.checkJoin(ctx, encoded)
	if err == nil {
		// This tells the others too, whom the joiner calls as soon as it has its answer.
		err = a.amend(ctx, "the new node", request.appliedTo, request.Member.Name)
	}
	if err != nil {
		return nil, status.Error(codes.FailedPrecondition, err.Error())
	}
	return a.catalog.Load().encode(), nil
}

// checkJoin makes every check that needs no quorum.
func (a *Agent) checkJoin(ctx context.Context, encoded []byte) (request joinRequest, err error) {
	if err := json.Unmarshal(encoded, &request); err != nil {
		return request, fmt.Errorf("the request is damaged: %w", err)
	}
	revoked, err := a.revocations()
	if err != nil {
		return request, err
	}
	if err := a.identity.verify(request.Token, time.Now(), revoked); err != nil {
		return request, err
	}
	request.newestLevel = int(callerVersions(ctx).newest)
	joiner := &request.Member
	joiner.Key = callerKey(ctx) // the one that TLS proved, whatever the request says
	if request.Replace {
		if err := a.checkReplacement(ctx, joiner); err != nil {
			return request, err
		}
	}
	if err := joiner.check(); err != nil {
		return request, err
	}
	if _, err := request.appliedTo(a.catalog.Load()); err != nil {
		return request, err
	}
	// A voter that nobody can call would count against every quorum.
	socket, err := (&net.Dialer{Timeout: reachTimeout}).DialContext(ctx, "tcp", joiner.Address)
	if err != nil {
		return request, fmt.Errorf("it cannot reach the new node at %s (%w); open that port, or give a reachable address with --advertise", joiner.Address, netCause(err))
	}
	_ = socket.Close()
	return request, nil
}
