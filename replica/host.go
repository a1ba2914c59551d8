// Package replica is one node's share of every container: its representatives, the coordinators for
// as long as it holds their leases, and its sessions.
package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"sync"

	"votefs/replica/quorum"
	"votefs/replica/representative"
	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/base/clock"
	"votefs/store/record"
)

const (
	// Root is the id of the container that every cluster has.
	Root = "root"
	// CatalogKey is where the root container keeps the cluster's catalog.
	CatalogKey = "\x02catalog"
)

// An id names a directory, so it must be nothing but a name.
var validID = regexp.MustCompile(`^[a-z0-9-]{1,64}$`)

var errRemoved = errors.New("the container has been removed")

// Stores keeps a node's stores, one for each container that it represents.
type Stores interface {
	List() ([]string, error)
	// Open opens a container's store, or starts one.
	Open(id string) (*store.Store, error)
	Remove(id string) error
	// Salvage empties a damaged store of all but its payloads, if enough of it can be read.
	Salvage(id string) error
	// SetAside keeps a damaged store until RemoveAside or Remove, and makes way for a new one.
	SetAside(id string) error
	RemoveAside(id string) error
}

// Boot is the boot service of the node's segment. Its methods never wait.
type Boot interface {
	// Incarnation returns the node's incarnation, or 0 while it may have been proven dead.
	Incarnation() uint64
	// Ghosts returns the nodes whose ghosts run here, with the incarnation up to which each is dead.
	Ghosts() map[string]uint64
}

// Config is what containers need of their node. Its functions must not wait.
type Config struct {
	Node        string
	Incarnation uint64 // higher after every restart, and below 2^42
	Stores      Stores
	Network     wire.Network
	Boot        Boot
	Peers       func() []string // the names of all nodes, this one among them
	// DesiredMembers returns the representatives that the root container is to have, with their node, votes,
	// kind and segment, unless an operator has set its rules.
	DesiredMembers func() []*record.Member
	Path           func(id string) string // what logs call a container; may be nil
	Removed        func(id string) bool   // whether a container has been removed for good; may be nil
	// FirstLevel reports whether the first release may yet run. That knows no snapshots, shared payloads or quotas, and takes
	// a node that a cut epoch table has left behind for forked. It may be nil.
	FirstLevel func() bool
	CacheBytes int    // for each session; may be 0
	ChainBytes int    // as in wire.LocalNode; 0 for the default
	HoldRepair bool   // leave holes unfilled, for tests
	Leases     Leases // of the process that this one has just replaced; may be nil
	Log        *slog.Logger
	Clock      clock.Clock // nil for the real one
}

// Host is safe for concurrent use. The caller is to pass it what other nodes send.
type Host struct {
	config Config

	mu         sync.Mutex // guards containers and closed; nothing that waits is called under it
	containers map[string]*Container
	closed     bool
}

// Bootstrap makes st the only copy of a new container. It does nothing to a store that already has rules.
func Bootstrap(st *store.Store, node, segment string) error {
	state := st.State()
	if state.Point.GetRules() != nil {
		return nil
	}
	rules := quorum.Default([]*record.Member{{Node: node, Disk: state.Disk, Votes: 1, Segment: segment}})
	rules.Generation = 1
	// Should a container ever be founded twice, the two histories are seen to differ from the start.
	epoch := state.Promised + 1 + rand.Uint64N(1<<24)
	if err := st.Follow(epoch, nil, nil, 1); err != nil {
		return err
	}
	if err := st.Append(epoch, 1, &record.Batch{Epoch: epoch, Version: 1, Rules: rules}, nil); err != nil {
		return err
	}
	_, err := st.Sync()
	return err
}

// Start opens the node's stores, and does not wait for other nodes. A store that cannot be opened
// takes only itself out. Others are started when a coordinator asks for them, and deleted when none
// has any more use for them.
func Start(config Config) (*Host, error) {
	if config.Clock == nil {
		config.Clock = clock.Boot
	}
	if config.Path == nil {
		config.Path = func(id string) string { return id }
	}
	if config.Removed == nil {
		config.Removed = func(string) bool { return false }
	}
	if config.FirstLevel == nil {
		config.FirstLevel = func() bool { return false }
	}
	h := &Host{config: config, containers: map[string]*Container{}}
	ids, err := config.Stores.List()
	if err != nil {
		return nil, fmt.Errorf("cannot list the stores: %w", err)
	}
	for _, id := range ids {
		if validID.MatchString(id) {
			_, _ = h.Container(id).openLocal(context.Background()) // logged, and shown by Status
		}
	}
	return h, nil
}

// Container returns this node's handle on a container, whether or not it represents it.
func (h *Host) Container(id string) *Container {
	h.mu.Lock()
	defer h.mu.Unlock()
	c := h.containers[id]
	if c == nil {
		maps.DeleteFunc(h.containers, func(_ string, other *Container) bool { return other.endIfRemoved() })
		c = newContainer(h.config, id)
		h.containers[id] = c
		if h.closed {
			c.cancel()
		}
	}
	return c
}

func (h *Host) all() []*Container {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Values(h.containers))
}

// UsesProofs reports whether some container that this node represents needs the boot service.
func (h *Host) UsesProofs() bool {
	return slices.ContainsFunc(h.all(), func(c *Container) bool { return quorum.UsesProofs(c.node.Local().GetRules()) })
}

// Voters returns the voters of those containers, each with the highest incarnation that their rules name.
func (h *Host) Voters() map[string]uint64 {
	voters := map[string]uint64{}
	for _, c := range h.all() {
		if rules := c.node.Local().GetRules(); quorum.UsesProofs(rules) {
			for _, m := range rules.Members {
				if quorum.Votes(m) {
					voters[m.Node] = max(voters[m.Node], m.Incarnation)
				}
			}
		}
	}
	return voters
}

// AwaitedDeaths returns the silent voters whose proven deaths would let this node coordinate some container that has no
// coordinator.
func (h *Host) AwaitedDeaths() (nodes []string) {
	for _, c := range h.all() {
		if a := c.awaited.Load(); a != nil && c.node.Now() < a.until {
			nodes = append(nodes, a.nodes...)
		}
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

// Leave has this node taken out of every majority block, before it stops cleanly. It is to be
// called after the sessions are closed, and before the boot service hands over.
func (h *Host) Leave(ctx context.Context) {
	var leaving sync.WaitGroup
	for _, c := range h.all() {
		leaving.Go(func() { c.leave(ctx) })
	}
	leaving.Wait()
}

// StepDown has other copies coordinate in this node's place, where there are any, and returns once they do or ctx ends.
// The node is to be closed soon afterwards, since it campaigns no more there.
func (h *Host) StepDown(ctx context.Context) {
	var stepping sync.WaitGroup
	for _, c := range h.all() {
		stepping.Go(func() { c.stepDown(ctx) })
	}
	stepping.Wait()
}

// Leases is what each representative had granted, by container.
type Leases map[string]representative.Lease

// Leases follows Close.
func (h *Host) Leases() Leases {
	leases := Leases{}
	for _, c := range h.all() {
		if c.lease != nil {
			leases[c.id] = *c.lease
		}
	}
	return leases
}

// Close stops coordinating, so that other nodes can take over at once, and closes the stores.
func (h *Host) Close() error {
	h.mu.Lock()
	h.closed = true
	h.mu.Unlock()
	var errs []error
	for _, c := range h.all() {
		c.cancel()
	}
	for _, c := range h.all() {
		errs = append(errs, c.close())
	}
	return errors.Join(errs...)
}

func (h *Host) find(id string) (*Container, error) {
	if !validID.MatchString(id) || h.config.Removed(id) {
		return nil, errRemoved
	}
	return h.Container(id), nil
}

// Call implements wire.Handler.
func (h *Host) Call(ctx context.Context, from, id string, req *wire.Request) (wire.Reply, error) {
	c, err := h.find(id)
	if err != nil {
		return nil, err
	}
	return c.call(ctx, from, req)
}

// Serve implements wire.Handler.
func (h *Host) Serve(ctx context.Context, id string, stream wire.Stream) error {
	c, err := h.find(id)
	if err != nil {
		return err
	}
	return c.serve(ctx, wire.InParts(stream))
}
