// Package membership knows who is in the cluster and who is up, and connects
// them to one another.
//
// There is no certificate authority. Each node has its own key, and a peer is
// trusted exactly when its key is in the catalog, of which every node keeps a
// copy on disk. Everything, gossip included, travels as gRPC over mutual TLS on
// one TCP port.
package membership

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"google.golang.org/grpc"

	"votefs/membership/datadir"
)

const catalogFile = "catalog.json"

// Config describes a node. An empty field takes the value that the data
// directory remembers or, for a new node, the default.
type Config struct {
	Name      string // default: the host's name
	Listen    string // default: DefaultListen
	Advertise string // default: Listen, with a guess in place of a wildcard
	Segment   string // default: "default"
	Role      Role   // default: Copy until there are three, then Client
	// ForgetAdvertised makes an empty Advertise mean the default, whatever the data directory remembers.
	ForgetAdvertised bool
	// Replace makes Join take over the name of a node whose data directory is gone.
	Replace bool
	Log     *slog.Logger
}

// Commit replaces the authoritative catalog with change(old), atomically and
// durably. old is nil if none is stored yet, and change may run several times.
type Commit func(ctx context.Context, change func(old []byte) ([]byte, error)) error

// Node is this process's place in a cluster. After Open, a node that is not yet
// a member must Found or Join one; then it may Serve.
type Node struct {
	config        Config
	log           *slog.Logger
	dir           *datadir.Dir
	identity      identity
	listener      net.Listener
	listenAddress string
	server        *grpc.Server
	commit        Commit  // set by Serve
	gossip        *gossip // set by Serve

	news         chan struct{} // wakes gossip
	introduction token         // set by Introduce

	adoptMu  sync.Mutex              // orders writes of the catalog, and guards the next two
	address  string                  // where this process wants to be called
	disputes int                     // how often it has corrected the catalog about that
	catalog  atomic.Pointer[catalog] // nil until a member

	linkMu  sync.Mutex
	links   map[string]*link // nil once closed
	callers sync.Map         // its keys are the open incoming connections

	answerers map[string]func(context.Context, []byte) ([]byte, error) // set before Serve

	clashes  clashes
	refusals sync.Map // the peers that have refused this node's key
	untaken  sync.Map // the peers whose catalog could not be adopted
}

// Open loads or creates the node's identity, and takes its port.
func Open(dir *datadir.Dir, config Config) (*Node, error) {
	n := &Node{config: config, log: config.Log, dir: dir, links: map[string]*link{}, news: make(chan struct{}, 1)}
	n.answerers = map[string]func(context.Context, []byte) ([]byte, error){}
	n.clashes.members = map[string]string{}
	if n.log == nil {
		n.log = slog.New(slog.DiscardHandler)
	}
	var err error
	if n.identity, err = loadIdentity(dir); err != nil {
		return nil, err
	}
	if err := n.loadCatalog(); err != nil {
		return nil, err
	}
	if err := n.bind(); err != nil {
		return nil, err
	}
	n.server = n.newServer()
	return n, nil
}

// Joined reports whether dir belongs to a member of some cluster.
func Joined(dir *datadir.Dir) (bool, error) { return dir.Load(catalogFile, new(catalog)) }

// Unfound undoes Found, for a node that never issued a token.
func Unfound(dir *datadir.Dir) error { return dir.Remove(catalogFile) }

func (n *Node) loadCatalog() error {
	c := new(catalog)
	if found, err := n.dir.Load(catalogFile, c); !found {
		return err
	}
	if err := c.check(); err != nil {
		return fmt.Errorf("%s: %w", n.dir.Path(catalogFile), err)
	}
	self, ok := c.byKey(n.identity.public)
	if !ok {
		return fmt.Errorf("%s is not the key that this node joined with; join again from a new data directory, with --replace", n.dir.Path(keyFile))
	}
	if err := n.dir.BeginLife(self.Life); err != nil {
		return err
	}
	n.catalog.Store(c)
	n.address = self.Address
	return self.differsFrom(Member{Name: n.config.Name, Segment: n.config.Segment, Role: n.config.Role})
}

// candidate is the record that a new node asks for.
func (n *Node) candidate(guess func() string) (Member, error) {
	hostname, _ := os.Hostname()
	m := Member{
		Name:    cmp.Or(n.config.Name, hostname),
		Address: n.advertised(guess),
		Segment: cmp.Or(n.config.Segment, "default"),
		Role:    n.config.Role,
		Key:     n.identity.public,
	}
	n.address = m.Address
	return m, m.check()
}

// Found makes this node the only member of a new cluster. It first calls
// prepare with its name and segment, and is no member unless that succeeds.
func (n *Node) Found(prepare func(name, segment string) error) error {
	self, err := n.candidate(func() string { return firstAddress().String() })
	if err != nil {
		return err
	}
	if self.Role = cmp.Or(self.Role, Copy); self.Role != Copy {
		return fmt.Errorf("the first node holds the only vote, so it cannot have the role %s; drop --role", self.Role)
	}
	if err := prepare(self.Name, self.Segment); err != nil {
		return err
	}
	return n.adopt(&catalog{Format: catalogFormat, Cluster: rand.Text(), Version: 1, Members: []Member{self}})
}

// adopt takes from c whatever is newer than in this node's catalog.
func (n *Node) adopt(c *catalog) error {
	n.adoptMu.Lock()
	defer n.adoptMu.Unlock()
	old := n.catalog.Load()
	if old != nil {
		if c.Cluster != old.Cluster {
			return errors.New("the catalog belongs to another cluster")
		}
		if c = old.merge(c); c == old {
			return nil
		}
	}
	self, ok := c.byKey(n.identity.public)
	if !ok {
		return errors.New("the catalog does not list this node")
	}
	if old == nil {
		if err := n.dir.BeginLife(self.Life); err != nil {
			return err
		}
	}
	return n.install(n.insist(c))
}

// install makes c this node's catalog, on disk first. The caller holds adoptMu.
func (n *Node) install(c *catalog) error {
	if err := n.dir.Save(catalogFile, c); err != nil {
		return fmt.Errorf("saving the catalog: %w", err)
	}
	if old := n.catalog.Swap(c); old != nil {
		n.follow(old, c)
	}
	n.ring()
	return nil
}

// ring has gossip look at the catalog and the peers again.
func (n *Node) ring() {
	select {
	case n.news <- struct{}{}:
	default:
	}
}

// follow acts on the difference between two catalogs' nodes.
func (n *Node) follow(old, c *catalog) {
	for _, m := range old.Members {
		if _, stays := c.byKey(m.Key); !stays {
			n.log.Info("node removed", "node", m.Name)
			n.hangUp(m)
		}
	}
	for _, m := range c.Members {
		if was, known := old.byKey(m.Key); !known {
			n.log.Info("node joined", "node", m.Name, "address", m.Address, "role", m.Role)
		} else if was.Address != m.Address {
			n.log.Info("node moved", "node", m.Name, "from", was.Address, "to", m.Address)
			n.dropLink(m.Name) // its sockets may take seconds to find that they lead nowhere
		}
	}
}

// Server is where other services register, before Serve. Only members can call
// them.
func (n *Node) Server() *grpc.Server { return n.server }

// Serve starts answering peers and gossiping, in the background.
func (n *Node) Serve(commit Commit) (err error) {
	n.commit = commit
	if n.gossip, err = startGossip(n); err != nil {
		return err
	}
	go func() {
		if err := n.server.Serve(n.listener); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			n.log.Error("other nodes can no longer connect; restart this node", "error", err)
		}
	}()
	return nil
}

// Close tells peers that this node is leaving, and drops every connection.
func (n *Node) Close() {
	if n.gossip != nil {
		n.gossip.stop()
	}
	n.closeLinks()
	n.server.Stop()
	_ = n.listener.Close()
}

// Self is this node's record in the catalog.
func (n *Node) Self() Member {
	self, _ := n.catalog.Load().byKey(n.identity.public)
	return self
}

// Members lists every node, this one included, in the order they joined.
func (n *Node) Members() []Member { return slices.Clone(n.catalog.Load().Members) }

// Names is Members, names only.
func (n *Node) Names() []string {
	var names []string
	for _, m := range n.catalog.Load().Members {
		names = append(names, m.Name)
	}
	return names
}

func (n *Node) peers() []string {
	self := n.Self().Name
	return slices.DeleteFunc(n.Names(), func(name string) bool { return name == self })
}

// Up guesses whether a node is running and reachable. It can be wrong for some
// seconds either way, so nothing that safety needs may rest on it.
func (n *Node) Up(name string) bool {
	return name == n.Self().Name || n.gossip.alive(name) && !n.unreachable(name)
}
