// Package boot is a segment's boot service (Voting with Ghosts, section 2): it proves nodes dead and raises their
// ghosts. It knows nothing of containers.
//
// A proof (N, i) is a permanent fact: from some instant before anyone learns of it, N's Service.Incarnation never
// again returns a value in 1..i. Suspicion only decides when a proof is sought.
//
// Every node keeps a record of every other, on disk, and passes on what changes. In its record a node declares its
// proof method: how this incarnation may be taken for dead. Others prove it dead by that method and not by their own
// settings, so it does not matter when new settings reach whom.
//
// A Service is made of these parts, each of which uses only those above it:
//
//	recordTable       record.go    the records, on disk
//	rpcClient         rpc.go       calls to other nodes, with the messages of messages.go
//	clusterState      cluster.go   the configuration, and guesses at who is running
//	anchorSet         trusted.go   pings, for the proof by a trusted segment
//	grantor           majority.go  the leases that this node grants, and its refusals
//	fencer            fence.go     when to switch a node off (turns.go), and doing so
//	incarnationLease  lease.go     whether this node may vote
//	prover            prove.go     which proof to seek of whom
//	ghostHost         ghost.go     the ghosts that run here
package boot

import (
	"context"
	"log/slog"
	"math"
	"time"

	"google.golang.org/grpc"

	"votefs/store/base/clock"
)

const (
	// leaseTime is how long a grantor's or an anchor's answer lasts. All nodes must agree on it.
	leaseTime = 1500 * time.Millisecond
	// heartbeat paces renewals and probes.
	heartbeat = 250 * time.Millisecond
	// tick paces looking at the configuration, which costs no traffic.
	tick = 100 * time.Millisecond
	// dormantTick takes its place while nobody needs a proof. Being late to declare a proof method is safe, and
	// commands that ask for proofs do not wait for it.
	dormantTick = 2 * time.Second

	forever = time.Duration(math.MaxInt64)
)

// NodeInfo is what the service needs to know of a member of the cluster.
type NodeInfo struct{ Name, Address, Segment string }

// Documents keeps documents durably, as a *datadir.Dir does.
type Documents interface {
	Load(name string, value any) (found bool, err error)
	Save(name string, value any) error
}

// Config connects a Service to its node. Its functions are called up to ten times a second from Start
// on, with no lock held.
type Config struct {
	Node string
	// Incarnation is the least that this run may have. The service keeps the true count on Disk.
	Incarnation uint64
	Disk        Documents
	// Nodes lists the cluster, this node included, in the order of joining.
	Nodes func() []NodeInfo
	// Up guesses whether a node is running.
	Up       func(node string) bool
	Conn     func(node string) (grpc.ClientConnInterface, error)
	Settings func(segment string) Settings
	// Needed reports whether some container that this node represents uses proofs. Only such a node
	// holds an incarnation lease, is watched, or is ever fenced.
	Needed func() bool
	// Named lists the voters of the containers that use proofs, each with the highest
	// incarnation that their rules name. It lets a fence or an operator cover an incarnation that no
	// boot service within reach has met.
	Named func() map[string]uint64
	// Wanted lists the nodes whose ghosts this node needs in order to serve. Nobody else is fenced for it. If nil,
	// it needs all.
	Wanted func() []string
	// Exited guesses that a node's machine is up and its process is not. It may be nil.
	Exited func(node string) bool
	Log    *slog.Logger

	// These default to CLOCK_BOOTTIME, the shell and the network.
	Clock clock.Clock
	Fence func(ctx context.Context, command string, node NodeInfo) error
	Ping  func(ctx context.Context, anchor string) error
}

// env is what every part needs of its node. It never changes.
type env struct {
	self string // this node's name
	now  clock.Clock
	log  *slog.Logger
}
