// A relayed route leads through tunnels, and a link uses one while its direct route does not work. The way to the
// relay may itself be relayed, so a node reaches every member to which there is a chain of working links.
//
// Invariant: a relayed route ends with the connections that carry it, which are older than it, so none can carry itself.

package membership

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"

	"votefs/store/base/wake"
)

const (
	// maxRelays bounds the layers of TLS around one byte.
	maxRelays = 7

	// The rest between two rounds of a search doubles from the first to the second.
	minSearchRest = 100 * time.Millisecond
	maxSearchRest = time.Second
	// relaysPerSlowRound bounds what a node that is off costs each of the others.
	// Until the rest has reached its maximum, a round asks everyone.
	relaysPerSlowRound = 3
	// relayHandicap delays a request for each relay on its way, so short relayed routes win.
	relayHandicap = 50 * time.Millisecond
	// directHeadStart is the direct route's last chance once a relayed route is ready.
	// The peer may have only just started, or one packet may have been lost.
	directHeadStart = 250 * time.Millisecond

	// A relay whose process hangs leaves every socket healthy, so a relayed route is
	// pinged from end to end.
	relayedPingInterval = 500 * time.Millisecond
	relayedPingTimeout  = 2 * time.Second

	// The direct route must work for a while, its probation, before traffic
	// returns to it. Each switch breaks the open streams, so probation doubles
	// for a route that fails again within maxProbation.
	minProbation = time.Second
	maxProbation = 32 * time.Second
	// drainTime lets the calls on a relayed route finish after traffic has left it.
	drainTime = time.Second
)

// maintainRelayed gives l a relayed route whenever it needs one, until l is closed.
func (p *linkPool) maintainRelayed(l *peerLink) {
	probation := minProbation
	var returned time.Time // when traffic last went back to the direct route
	for l.awaitDirect(l.ctx, false) {
		relayed := p.findRelayed(l)
		if relayed == nil {
			continue
		}
		l.redialNow()
		if l.awaitDirectFor(l.ctx, directHeadStart, true) || l.ctx.Err() != nil {
			relayed.close()
			continue
		}
		if time.Since(returned) > maxProbation {
			probation = minProbation
		}
		p.log.Warn("no direct link to a node; relaying", "node", l.peer, "via", strings.Join(relayed.via, ","))
		l.relayed.Store(relayed)
		l.abortDirect() // so that its streams fail now, and are opened again on the relayed route
		p.news.Notify()
		healed := l.useRelayed(relayed, probation)
		l.relayed.Store(nil)
		p.news.Notify()
		if !healed {
			relayed.close()
			continue
		}
		p.log.Info("the direct link to a node is back", "node", l.peer)
		time.AfterFunc(drainTime, relayed.close)
		returned, probation = time.Now(), min(2*probation, maxProbation)
	}
}

// findRelayed returns nil if the direct route works first, or the link is closed.
func (p *linkPool) findRelayed(l *peerLink) *route {
	search, stop := context.WithCancel(l.ctx)
	var asking sync.WaitGroup
	var found atomic.Pointer[route]
	var pending sync.Map // the relays that have yet to answer
	next := 0            // slow rounds take the relays in turn
	for rest := minSearchRest; ; rest = min(2*rest, maxSearchRest) {
		if l.awaitDirectFor(search, rest, true) || search.Err() != nil {
			break
		}
		relays := p.relays(l)
		count := len(relays)
		if rest == maxSearchRest {
			count = min(count, relaysPerSlowRound)
		}
		for range count {
			next++
			relay := relays[next%len(relays)]
			if _, busy := pending.LoadOrStore(relay, true); busy {
				continue
			}
			asking.Go(func() {
				defer pending.Delete(relay)
				relayed, err := p.connectThrough(search, l, relay)
				if err != nil {
					return
				}
				if !found.CompareAndSwap(nil, relayed) {
					relayed.close()
				}
				stop()
			})
		}
	}
	stop()
	asking.Wait()
	return found.Load()
}

// relays lists, by name, the links through which l might be tunnelled.
func (p *linkPool) relays(l *peerLink) []*peerLink {
	p.mu.Lock()
	links := slices.Collect(maps.Values(p.links))
	p.mu.Unlock()
	slices.SortFunc(links, func(a, b *peerLink) int { return strings.Compare(a.peer, b.peer) })
	return slices.DeleteFunc(links, func(relay *peerLink) bool {
		r := relay.route()
		return relay == l || !r.ready() || len(r.via) >= maxRelays || slices.Contains(r.via, l.peer)
	})
}

// connectThrough returns a route to l's peer on which the peer has proved its
// key. The end of search stops the attempt, but not a route that it has returned.
func (p *linkPool) connectThrough(search context.Context, l, relay *peerLink) (_ *route, err error) {
	carrier := relay.route()
	attempt, cancel := context.WithTimeout(search, linkTimeout)
	defer cancel()
	wake.Sleep(attempt, time.Duration(len(carrier.via))*relayHandicap)
	lifetime, end := context.WithCancel(l.ctx)
	keep := context.AfterFunc(attempt, end)
	relayed := &route{via: append(slices.Clone(carrier.via), relay.peer), closeTunnels: end}
	// Like travels with like, so that a lease waits behind no data on any hop.
	relayed.prompt, err = p.connectTunnel(lifetime, carrier.prompt, l.peer)
	if err == nil {
		relayed.bulk, err = p.connectTunnel(lifetime, carrier.bulk, l.peer)
	}
	if err == nil && !keep() {
		err = attempt.Err()
	}
	if err != nil {
		relayed.close()
		return nil, err
	}
	return relayed, nil
}

var errTunnelEnded = errors.New("the tunnel has ended")

// connectTunnel returns a ready connection, which never redials.
func (p *linkPool) connectTunnel(lifetime context.Context, carrier *grpc.ClientConn, peer string) (*grpc.ClientConn, error) {
	tunnel, err := openTunnel(lifetime, carrier, peer)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(lifetime, func() { _ = tunnel.Close() })
	var used atomic.Bool
	conn, err := p.connector.newPeerClient(peer, func(context.Context) (net.Conn, error) {
		if used.Swap(true) {
			return nil, errTunnelEnded
		}
		return tunnel, nil
	})
	if err != nil {
		return nil, err
	}
	conn.Connect()
	for state := conn.GetState(); state != connectivity.Ready; state = conn.GetState() {
		if state == connectivity.TransientFailure || !conn.WaitForStateChange(lifetime, state) {
			return nil, errors.Join(errTunnelEnded, conn.Close())
		}
	}
	return conn, nil
}

// useRelayed returns true once the direct route has worked throughout a
// probation, and false if the relayed route fails first.
func (l *peerLink) useRelayed(relayed *route, probation time.Duration) (healed bool) {
	working, failed := context.WithCancel(l.ctx)
	defer failed()
	for _, conn := range []*grpc.ClientConn{relayed.prompt, relayed.bulk} {
		go func() {
			conn.WaitForStateChange(working, connectivity.Ready)
			failed()
		}()
	}
	go func() {
		pingUntilSilent(working, relayed.prompt)
		failed()
	}()
	for l.awaitDirect(working, true) {
		if !l.awaitDirectFor(working, probation, false) { // no relapse
			return l.ctx.Err() == nil
		}
	}
	return false
}

func pingUntilSilent(ctx context.Context, conn *grpc.ClientConn) {
	for wake.Sleep(ctx, relayedPingInterval) {
		call, cancel := context.WithTimeout(ctx, relayedPingTimeout)
		_, err := invoke(call, conn, pingMethod, nil)
		cancel()
		// Any answer will do, such as that of a release that has no such method.
		if code := status.Code(err); code == codes.DeadlineExceeded || code == codes.Unavailable {
			return
		}
	}
}

// Via names the members that relay this node's calls to another, nearest first.
// It is empty unless there is a relayed route.
func (a *Agent) Via(name string) []string {
	if l := a.links.get(name); l != nil {
		return slices.Clone(l.route().via)
	}
	return nil
}
