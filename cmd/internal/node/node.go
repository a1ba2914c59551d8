// Package node wires membership, the store, the replica, the mount and the
// admin socket into one running node, and stops them in the right order.
package node

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"time"

	"votefs/boot"
	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/control"
	"votefs/membership"
	"votefs/membership/datadir"
	"votefs/replica"
	"votefs/replica/rpc"
	"votefs/store"
	"votefs/store/record"
)

// Config is what `votefs serve` was told.
type Config struct {
	DataDir string
	// Init and Token say how to enter a cluster; a member ignores both. Token is
	// a function so that a restart does not need the file it once came from.
	Init  bool
	Token func() (string, error)
	// Mount and Options are nil to keep what the data directory remembers. An
	// empty Mount asks for none.
	Mount   *string
	Options *admin.MountOptions

	HTTP         *string       // nil keeps what the data directory remembers; empty is nowhere
	DockerPlugin string        // a socket, or empty for none
	ScrubEvery   time.Duration // 0 for never
	CacheBytes   int
	Membership   membership.Config
	HoldRepair   bool
	Log          *slog.Logger

	// Handover is nil unless this process has replaced one that called Suspend. A start that fails then suspends too.
	Handover *Handover
	// Routes returns more operations for the admin socket.
	Routes func(*Node) []admin.Route
}

// Node is a running node.
type Node struct {
	config     Config
	dir        *datadir.Dir
	members    *membership.Agent
	boot       *boot.Service
	host       *replica.Host
	operator   *control.Operator
	mounts     *mountTable
	web        webService
	serving    bool
	founded    bool
	suspending bool           // the mounts are to outlive the stop
	joined     bool           // in this run
	stops      []func() error // in the order things were started

	catalogBusy chan struct{} // held while changing the catalog
}

// Start brings the node up, quorum or not. ctx bounds only the start. After a
// failure the data directory is fit for another try.
func Start(ctx context.Context, config Config) (*Node, error) {
	n := &Node{config: config, catalogBusy: make(chan struct{}, 1)}
	if err := n.start(ctx); err != nil {
		n.suspending = config.Handover != nil
		_ = n.Stop()
		return nil, err
	}
	self := n.members.Self()
	config.Log.Info("serving", "node", self.Name, "address", self.Address, "role", self.Role)
	return n, nil
}

func (n *Node) start(ctx context.Context) (err error) {
	if !n.config.Init && n.config.Token == nil && !datadir.Initialised(n.config.DataDir) {
		return errNotMember(n.config.DataDir)
	}
	n.dir, err = datadir.Open(n.config.DataDir)
	if err != nil {
		return err
	}
	n.onStop(n.dir.Close)
	running, stop := context.WithCancel(context.Background())
	n.onStop(stop)
	stores := store.NewDir(n.dir.Path(containersDir), n.config.CacheBytes/3, n.config.Log)
	go manageMemory(running, n.config.CacheBytes, stores.DropCache)
	mount, err := n.mountSettings()
	if err != nil {
		return err
	}
	if err := n.listenWeb(); err != nil {
		return err
	}
	serveDocker, err := n.listenDocker(running)
	if err != nil {
		return err
	}
	if err := n.enter(ctx); err != nil {
		return err
	}
	if err := n.startReplica(stores); err != nil {
		return n.abandon(err)
	}
	// Peers get no answer before the mount is there, so that a joiner which
	// cannot mount is never given a vote that the cluster would then miss.
	n.mounts = &mountTable{
		node: n.members.Self().Name, cluster: n.members.Cluster(), dir: n.dir, operator: n.operator, observe: n.web.observe, log: n.config.Log,
	}
	n.stops = append(n.stops, func() error { return n.mounts.stop(n.suspending) })
	if err := n.mounts.start(mount); err != nil {
		return n.abandon(err)
	}
	if err := n.members.Serve(n.commitCatalog); err != nil {
		return err
	}
	n.boot.Start()
	n.serving = true
	socket, err := admin.Serve(n.dir.Path(), append(n.routes(), n.config.Routes(n)...)...)
	if err != nil {
		return err
	}
	n.onStop(socket.Close)
	n.fillOrders(ctx)
	if n.joined {
		go n.warnIfClient(running)
	}
	n.startScrubbing()
	go n.operator.KeepSnapshots(running, n.config.Log)
	go n.volumes().Keep(running, n.config.Log)
	serveDocker()
	return n.startWeb()
}

func (n *Node) startReplica(stores store.Dir) (err error) {
	n.boot, err = boot.New(n.bootConfig())
	if err != nil {
		return err
	}
	n.onStop(n.boot.Close)
	n.host, err = replica.Start(replica.Config{
		Node:           n.members.Self().Name,
		Incarnation:    n.dir.Incarnation(),
		Stores:         stores,
		Network:        rpc.NewTransport(n.members.Conn),
		Boot:           n.boot,
		Peers:          n.members.Names,
		DesiredMembers: n.desiredMembers,
		Path:           n.containerPath,
		Removed:        n.members.ContainerRemoved,
		FirstLevel:     func() bool { return n.members.Level() == membership.FirstLevel },
		CacheBytes:     n.config.CacheBytes / 3,
		HoldRepair:     n.config.HoldRepair,
		Leases:         n.inheritedLeases(),
		Log:            n.config.Log,
	})
	if err != nil {
		return err
	}
	n.stops = append(n.stops, n.stopReplica)
	n.operator = control.New(n.members, n.host, n.boot)
	rpc.Register(n.members.Server(), n.host, n.members.Caller)
	n.members.Answer(locksQuestion, n.ownLocks)
	n.boot.Register(n.members.Server(), n.members.Caller)
	return nil
}

// stopReplica leaves the majority blocks while this node's vote can still help
// to shrink them, and only then gives that vote to its ghost.
func (n *Node) stopReplica() error {
	timeout := flushTimeout
	if n.suspending {
		timeout = partingTimeout
	}
	for _, step := range []func(context.Context){n.host.Leave, n.boot.Handover} {
		if n.serving {
			ctx, cancel := context.WithTimeout(context.Background(), timeout)
			step(ctx)
			cancel()
		}
	}
	return n.host.Close()
}

func (n *Node) bootConfig() boot.Config {
	return boot.Config{
		Node:        n.members.Self().Name,
		Incarnation: n.dir.Incarnation(),
		Disk:        n.dir,
		Nodes: func() (nodes []boot.NodeInfo) {
			for _, m := range n.members.Members() {
				nodes = append(nodes, boot.NodeInfo{Name: m.Name, Address: m.Address, Segment: m.Segment})
			}
			return nodes
		},
		Up:       n.members.Up,
		Conn:     n.members.Conn,
		Settings: func(segment string) boot.Settings { return control.Settings(n.members.Segment(segment)) },
		Needed:   func() bool { return n.host.UsesProofs() },
		Named:    func() map[string]uint64 { return n.host.Voters() },
		Wanted:   func() []string { return n.host.AwaitedDeaths() },
		Exited:   n.members.Exited,
		Log:      n.config.Log,
	}
}

func (n *Node) containerPath(id string) string {
	for _, c := range n.members.Containers() {
		if c.ID == id {
			return c.Path
		}
	}
	if id == replica.Root {
		return "/"
	}
	return id
}

func (n *Node) desiredMembers() []*record.Member {
	var members []*record.Member
	for _, m := range n.members.Members() {
		switch m.Role {
		case membership.Copy:
			members = append(members, &record.Member{Node: m.Name, Segment: m.Segment, Votes: 1})
		case membership.Witness:
			members = append(members, &record.Member{Node: m.Name, Segment: m.Segment, Votes: 1, Witness: true})
		case membership.Weak:
			members = append(members, &record.Member{Node: m.Name, Segment: m.Segment})
		case membership.Client:
		}
	}
	return members
}

func (n *Node) onStop(stop func()) {
	n.stops = append(n.stops, func() error {
		stop()
		return nil
	})
}

// Founded reports whether this start made a new cluster.
func (n *Node) Founded() bool { return n.founded }

// Stop unmounts, flushes, hands over the coordinator's role and leaves.
func (n *Node) Stop() error {
	var errs []error
	for _, stop := range slices.Backward(n.stops) {
		errs = append(errs, stop())
	}
	n.stops = nil
	return errors.Join(errs...)
}

// mountSettings lays the flags over what the data directory remembers.
func (n *Node) mountSettings() (mountSettings, error) {
	settings := mountSettings{MountOptions: admin.MountOptions{Timeout: DefaultTimeout}}
	if _, err := n.dir.Load(mountFile, &settings); err != nil {
		return settings, err
	}
	if n.config.Options != nil {
		settings.MountOptions = *n.config.Options
	}
	if n.config.Mount != nil {
		settings.Dir = *n.config.Mount
	}
	if settings.Dir == "" {
		return settings, nil
	}
	var err error
	settings.Dir, err = filepath.Abs(settings.Dir)
	if err != nil {
		return settings, err
	}
	return settings, checkApart(settings.Dir, n.dir)
}
