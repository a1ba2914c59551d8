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

// Agent is this process's place in a cluster. After Open, a node that is not yet
// a member must Found or Join one; then it may Serve.
type Agent struct {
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
	links   map[string]*peerLink // nil once closed
	callers sync.Map             // its keys are the open incoming connections

	answerers map[string]func(context.Context, []byte) ([]byte, error) // set before Serve

	clashes   clashes
	refusals  sync.Map // the peers that have refused this node's key
	unadopted sync.Map // the peers whose catalog could not be adopted
}

// Open loads or creates the node's identity, and takes its port.
func Open(dir *datadir.Dir, config Config) (*Agent, error) {
	a := &Agent{config: config, log: config.Log, dir: dir, links: map[string]*peerLink{}, news: make(chan struct{}, 1)}
	a.answerers = map[string]func(context.Context, []byte) ([]byte, error){}
	a.clashes.members = map[string]string{}
	if a.log == nil {
		a.log = slog.New(slog.DiscardHandler)
	}
	var err error
	if a.identity, err = loadIdentity(dir); err != nil {
		return nil, err
	}
	if err := a.loadCatalog(); err != nil {
		return nil, err
	}
	if err := a.bind(); err != nil {
		return nil, err
	}
	a.server = a.newServer()
	return a, nil
}

// Joined reports whether dir belongs to a member of some cluster.
func Joined(dir *datadir.Dir) (bool, error) { return dir.Load(catalogFile, new(catalog)) }

// UndoFound undoes Found, for a node that never issued a token.
func UndoFound(dir *datadir.Dir) error { return dir.Remove(catalogFile) }

func (a *Agent) loadCatalog() error {
	c := new(catalog)
	if found, err := a.dir.Load(catalogFile, c); !found {
		return err
	}
	if err := c.check(); err != nil {
		return fmt.Errorf("%s: %w", a.dir.Path(catalogFile), err)
	}
	self, ok := c.byKey(a.identity.public)
	if !ok {
		return fmt.Errorf("%s is not the key that this node joined with; join again from a new data directory, with --replace", a.dir.Path(keyFile))
	}
	if err := a.dir.BeginGeneration(self.Generation); err != nil {
		return err
	}
	a.catalog.Store(c)
	a.address = self.Address
	return self.differsFrom(Member{Name: a.config.Name, Segment: a.config.Segment, Role: a.config.Role})
}

// candidate is the record that a new node asks for.
func (a *Agent) candidate(guess func() string) (Member, error) {
	hostname, _ := os.Hostname()
	m := Member{
		Name:    cmp.Or(a.config.Name, hostname),
		Address: a.advertised(guess),
		Segment: cmp.Or(a.config.Segment, "default"),
		Role:    a.config.Role,
		Key:     a.identity.public,
	}
	a.address = m.Address
	return m, m.check()
}

// Found makes this node the only member of a new cluster. It first calls
// prepare with its name and segment, and is no member unless that succeeds.
func (a *Agent) Found(prepare func(name, segment string) error) error {
	self, err := a.candidate(func() string { return firstAddress().String() })
	if err != nil {
		return err
	}
	if self.Role = cmp.Or(self.Role, Copy); self.Role != Copy {
		return fmt.Errorf("the first node holds the only vote, so it cannot have the role %s; drop --role", self.Role)
	}
	if err := prepare(self.Name, self.Segment); err != nil {
		return err
	}
	return a.adopt(&catalog{Format: catalogFormat, Cluster: rand.Text(), Version: 1, Members: []Member{self}})
}

// adopt takes from c whatever is newer than in this node's catalog.
func (a *Agent) adopt(c *catalog) error {
	a.adoptMu.Lock()
	defer a.adoptMu.Unlock()
	old := a.catalog.Load()
	if old != nil {
		if c.Cluster != old.Cluster {
			return errors.New("the catalog belongs to another cluster")
		}
		if c = old.merge(c); c == old {
			return nil
		}
	}
	self, ok := c.byKey(a.identity.public)
	if !ok {
		return errors.New("the catalog does not list this node")
	}
	if old == nil {
		if err := a.dir.BeginGeneration(self.Generation); err != nil {
			return err
		}
	}
	return a.install(a.correctOwnAddress(c))
}

// install makes c this node's catalog, on disk first. The caller holds adoptMu.
func (a *Agent) install(c *catalog) error {
	if err := a.dir.Save(catalogFile, c); err != nil {
		return fmt.Errorf("saving the catalog: %w", err)
	}
	if old := a.catalog.Swap(c); old != nil {
		a.follow(old, c)
	}
	a.ring()
	return nil
}

// ring has gossip look at the catalog and the peers again.
func (a *Agent) ring() {
	select {
	case a.news <- struct{}{}:
	default:
	}
}

// follow acts on the difference between two catalogs' nodes.
func (a *Agent) follow(old, c *catalog) {
	for _, m := range old.Members {
		if _, stays := c.byKey(m.Key); !stays {
			a.log.Info("node removed", "node", m.Name)
			a.hangUp(m)
		}
	}
	for _, m := range c.Members {
		if was, known := old.byKey(m.Key); !known {
			a.log.Info("node joined", "node", m.Name, "address", m.Address, "role", m.Role)
		} else if was.Address != m.Address {
			a.log.Info("node moved", "node", m.Name, "from", was.Address, "to", m.Address)
			a.dropLink(m.Name) // its sockets may take seconds to find that they lead nowhere
		}
	}
}

// Server is where other services register, before Serve. Only members can call
// them.
func (a *Agent) Server() *grpc.Server { return a.server }

// Serve starts answering peers and gossiping, in the background.
func (a *Agent) Serve(commit Commit) (err error) {
	a.commit = commit
	if a.gossip, err = startGossip(a); err != nil {
		return err
	}
	go func() {
		if err := a.server.Serve(a.listener); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			a.log.Error("other nodes can no longer connect; restart this node", "error", err)
		}
	}()
	return nil
}

// Close tells peers that this node is leaving, and drops every connection.
func (a *Agent) Close() {
	if a.gossip != nil {
		a.gossip.stop()
	}
	a.closeLinks()
	a.server.Stop()
	_ = a.listener.Close()
}

// Self is this node's record in the catalog.
func (a *Agent) Self() Member {
	self, _ := a.catalog.Load().byKey(a.identity.public)
	return self
}

// Members lists every node, this one included, in the order they joined.
func (a *Agent) Members() []Member { return slices.Clone(a.catalog.Load().Members) }

// Names is Members, names only.
func (a *Agent) Names() []string {
	var names []string
	for _, m := range a.catalog.Load().Members {
		names = append(names, m.Name)
	}
	return names
}

func (a *Agent) peers() []string {
	self := a.Self().Name
	return slices.DeleteFunc(a.Names(), func(name string) bool { return name == self })
}

// Up guesses whether a node is running and reachable. It can be wrong for some
// seconds either way, so nothing that safety needs may rest on it.
func (a *Agent) Up(name string) bool {
	return name == a.Self().Name || a.gossip.alive(name) && !a.unreachable(name)
}
