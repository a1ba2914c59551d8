// Package membership knows who is in the cluster and who is up, and connects
// them to one another.
//
// There is no certificate authority. Each node has its own key, and a peer is
// trusted exactly when its key is in the catalog, of which every node keeps a
// copy on disk. Everything, gossip included, travels as gRPC over mutual TLS on
// one TCP port.
//
// An Agent is made of a localCatalog (local.go), a connector that secures
// connections (conn.go), a linkPool with the way to each peer (link.go,
// relayed.go), and gossip.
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

	"google.golang.org/grpc"

	"votefs/membership/datadir"
	"votefs/store/base/wake"
)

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
	Release string // what this program calls itself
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
	catalog       *localCatalog
	connector     *connector
	links         *linkPool
	listener      net.Listener
	listenAddress string
	server        *grpc.Server
	news          wake.Notifier // has gossip look at the catalog and the peers again

	// These are set before Serve returns, and never afterwards.
	commit       Commit
	gossip       *gossip
	introduction token
	answerers    map[string]func(context.Context, []byte) ([]byte, error)

	revokeMu  sync.Mutex // guards no field: it orders changes of revokedFile
	callers   sync.Map   // its keys are the open incoming connections
	refusals  sync.Map   // the peers that have refused this node's key
	unadopted sync.Map   // the peers whose catalog could not be adopted
}

// Open loads or creates the node's identity, and takes its port.
func Open(dir *datadir.Dir, config Config) (*Agent, error) {
	id, err := loadIdentity(dir)
	if err != nil {
		return nil, err
	}
	log := cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	a := &Agent{config: config, log: log, dir: dir, identity: id, news: wake.NewNotifier(), answerers: map[string]func(context.Context, []byte) ([]byte, error){}}
	a.catalog = &localCatalog{dir: dir, key: id.public, log: log, onChange: a.catalogChanged}
	a.connector = &connector{identity: &a.identity, catalog: a.catalog, log: log, incompatible: map[string]string{}, newest: map[string]uint16{}}
	a.links = &linkPool{connector: a.connector, catalog: a.catalog, log: log, news: a.news, links: map[string]*peerLink{}}
	if err := a.catalog.load(Member{Name: config.Name, Segment: config.Segment, Role: config.Role}); err != nil {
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
	a.catalog.address = m.Address
	return m, m.check()
}

// Found makes this node the only member of a new cluster. It first calls
// prepare with its name and segment, and is no member unless that succeeds.
func (a *Agent) Found(prepare func(name, segment string) error) error {
	self, err := a.candidate(func() string { return firstAddress().String() })
	if err != nil {
		return err
	}
	self.Role = cmp.Or(self.Role, Copy)
	if self.Role != Copy {
		return fmt.Errorf("the first node holds the only vote, so it cannot have the role %s; drop --role", self.Role)
	}
	if err := prepare(self.Name, self.Segment); err != nil {
		return err
	}
	return a.catalog.adopt(&catalog{Format: int(a.identity.versions.newest), Cluster: rand.Text(), Version: 1, Members: []Member{self}})
}

// catalogChanged acts on the difference between two catalogs' nodes.
func (a *Agent) catalogChanged(old, c *catalog) {
	defer a.news.Notify()
	if old == nil {
		return
	}
	if c.level() > old.level() {
		a.levelRose(c)
	}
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
			a.links.drop(m.Name) // its sockets may take seconds to find that they lead nowhere
		}
	}
}

// Server is where other services register, before Serve. Only members can call
// them.
func (a *Agent) Server() *grpc.Server { return a.server }

// Serve starts answering peers and gossiping, in the background.
func (a *Agent) Serve(commit Commit) (err error) {
	a.commit = commit
	a.gossip, err = startGossip(a)
	if err != nil {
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
	a.links.close()
	a.server.Stop()
	_ = a.listener.Close()
}

// Cluster is the cluster's id.
func (a *Agent) Cluster() string { return a.catalog.Load().Cluster }

// Self is this node's record in the catalog.
func (a *Agent) Self() Member { return a.catalog.self() }

// Members lists every node, this one included, in the order they joined.
func (a *Agent) Members() []Member { return slices.Clone(a.catalog.Load().Members) }

// Names is Members, names only.
func (a *Agent) Names() (names []string) {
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
	return name == a.Self().Name || a.gossip.alive(name) && !a.links.unreachable(name)
}
