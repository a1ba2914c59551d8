package membership

import (
	"cmp"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// defaultVoters is how many voters a cluster gathers before nodes that ask
// for no role become clients.
const defaultVoters = 3

// Role is the part that a node asked to play in the root container.
type Role string

// The roles.
const (
	Copy    Role = "copy"    // stores everything, and votes
	Witness Role = "witness" // votes, and stores no file data
	Weak    Role = "weak"    // stores everything, and has no vote
	Client  Role = "client"  // stores nothing
)

// ParseRole reads a role's name. The empty role lets the cluster choose.
func ParseRole(name string) (Role, error) {
	switch role := Role(strings.ToLower(name)); role {
	case "", Copy, Witness, Weak, Client:
		return role, nil
	default:
		return "", fmt.Errorf("unknown role %q; use copy, witness, weak or client", name)
	}
}

// Member is the catalog's record of one node.
type Member struct {
	Name    string            `json:"name"`
	Address string            `json:"address"`
	Segment string            `json:"segment"`
	Role    Role              `json:"role"`
	Key     ed25519.PublicKey `json:"key"`
	// Generation counts the data directories that have had this name before.
	Generation uint64 `json:"life,omitempty"`
	// Moves counts the changes of Address in this generation.
	Moves uint64 `json:"moves,omitempty"`
}

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

func checkName(what, name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("%q cannot be a %s; use up to 63 letters, digits, dots, dashes and underscores, starting with a letter or digit", name, what)
	}
	return nil
}

func (m Member) check() error {
	if role, err := ParseRole(string(m.Role)); err != nil || role != m.Role {
		return fmt.Errorf("unknown role %q; use copy, witness, weak or client", m.Role)
	}
	if len(m.Key) != ed25519.PublicKeySize {
		return fmt.Errorf("node %q has no valid key", m.Name)
	}
	return cmp.Or(checkGeneration(m), checkName("node name", m.Name), checkName("segment name", m.Segment), checkAdvertised(m.Address))
}

// catalog lists a cluster's nodes in the order they joined, its segments'
// settings and its containers. Changes are made one at a time in the root
// container, so a version names one catalog, but for its addresses. A catalog
// is never modified once built.
type catalog struct {
	Format  int      `json:"format"` // the cluster's level
	Cluster string   `json:"cluster"`
	Version uint64   `json:"version"`
	Members []Member `json:"nodes"`
	// Former gives the last generation of each node that has been removed.
	Former map[string]uint64 `json:"former_nodes,omitempty"`

	Segments   []SegmentSettings `json:"segments,omitempty"`
	Containers []ContainerRecord `json:"containers,omitempty"` // all but the root
	Removed    []string          `json:"removed_containers,omitempty"`
	LastNumber uint16            `json:"last_container_number,omitempty"`
	// From level 2 on: how often the numbers have gone round, and the serial number up to which a container that is not
	// listed has been removed.
	Laps           uint64 `json:"container_number_laps,omitempty"`
	RemovedThrough uint64 `json:"removed_through,omitempty"`
}

// successor returns a copy of c that may be changed.
func (c *catalog) successor() *catalog {
	next := *c
	next.Version++
	next.Members, next.Segments = slices.Clone(c.Members), slices.Clone(c.Segments)
	next.Containers, next.Removed = slices.Clone(c.Containers), slices.Clone(c.Removed)
	next.Former = map[string]uint64{}
	maps.Copy(next.Former, c.Former)
	return &next
}

func (c *catalog) encode() []byte {
	text, _ := json.Marshal(c) // it holds nothing that could fail to encode
	return text
}

func decodeCatalog(text []byte) (*catalog, error) {
	c := new(catalog)
	if err := json.Unmarshal(text, c); err != nil {
		return nil, fmt.Errorf("the catalog is damaged: %w", err)
	}
	return c, c.check()
}

func (c *catalog) check() error {
	if c.Format > NewestLevel {
		return fmt.Errorf("the cluster is at level %d, and this votefs knows none above %d; upgrade votefs on this machine", c.Format, NewestLevel)
	}
	if c.Cluster == "" || len(c.Members) == 0 {
		return errors.New("the catalog is damaged: it names no cluster or no nodes")
	}
	for _, m := range c.Members {
		if err := m.check(); err != nil {
			return fmt.Errorf("the catalog is damaged: %w", err)
		}
	}
	return nil
}

func (c *catalog) find(match func(Member) bool) (Member, bool) {
	if i := slices.IndexFunc(c.Members, match); i >= 0 {
		return c.Members[i], true
	}
	return Member{}, false
}

func (c *catalog) byName(name string) (Member, bool) {
	return c.find(func(m Member) bool { return m.Name == name })
}

func (c *catalog) byKey(key ed25519.PublicKey) (Member, bool) {
	return c.find(func(m Member) bool { return m.Key.Equal(key) })
}

func (c *catalog) issuerOf(t token) (Member, bool) {
	return c.find(func(m Member) bool { return fingerprint(m.Key) == t.fingerprint })
}

// with returns the catalog that results from admitting a node. A node that was
// admitted before, and never heard so, changes nothing by asking again.
func (c *catalog) with(joiner Member) (*catalog, error) {
	if old, ok := c.byKey(joiner.Key); ok {
		if err := old.differsFrom(joiner); err != nil {
			return nil, err
		}
		return c, nil
	}
	if _, taken := c.find(func(m Member) bool { return strings.EqualFold(m.Name, joiner.Name) }); taken {
		return nil, fmt.Errorf("the name %s belongs to another node; choose another with --name, or restart that node from its own data directory; if that directory is gone, add --replace", joiner.Name)
	}
	if holder, taken := c.find(func(m Member) bool { return m.Address == joiner.Address }); taken {
		return nil, errAddressTaken(holder)
	}
	if joiner.Role == "" {
		joiner.Role = c.defaultRole()
	}
	joiner.Generation, joiner.Moves = 0, 0
	if generation, ok := c.Former[joiner.Name]; ok {
		joiner.Generation = generation + 1
	}
	next := c.successor()
	next.Members = append(next.Members, joiner)
	return next, checkGeneration(joiner)
}

func errAddressTaken(holder Member) error {
	return fmt.Errorf("the address %s belongs to node %s; choose another with --listen or --advertise", holder.Address, holder.Name)
}

func (c *catalog) defaultRole() Role {
	voters := 0
	for _, m := range c.Members {
		if m.Role == Copy || m.Role == Witness {
			voters++
		}
	}
	if voters < defaultVoters {
		return Copy
	}
	return Client
}

// differsFrom refuses a request to change what a node joined with. Empty fields
// request nothing.
func (m Member) differsFrom(requested Member) error {
	for _, field := range []struct{ flag, has, wants string }{
		{"name", m.Name, requested.Name},
		{"segment", m.Segment, requested.Segment},
		{"role", string(m.Role), string(requested.Role)},
	} {
		if field.wants != "" && field.wants != field.has {
			return fmt.Errorf("this data directory joined with --%s %s, which cannot change to %s; keep it, or join from a new data directory", field.flag, field.has, field.wants)
		}
	}
	return nil
}
