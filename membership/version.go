package membership

import (
	"crypto/x509"
	"fmt"
	"sync"
	"time"
)

// A protocol version covers everything that nodes say to one another. Two nodes
// speak the highest that they share, so a release allows a rolling upgrade by
// raising ProtocolVersion and keeping oldestProtocol.
const (
	// ProtocolVersion is the newest that this release speaks.
	ProtocolVersion = 1
	oldestProtocol  = 1
)

// versionsFormat is the common name in a node's certificate, which both ends of
// every connection see. No release may change it.
const versionsFormat = "votefs protocol %d-%d"

// strangerLogInterval keeps callers who are in no catalog from filling the log.
const strangerLogInterval = time.Hour

// versions is the range of protocol versions that a node speaks.
type versions struct{ oldest, newest uint16 }

func (v versions) commonName() string { return fmt.Sprintf(versionsFormat, v.oldest, v.newest) }

// certifiedVersions returns version 0, which nobody speaks, if c names no range.
func certifiedVersions(c *x509.Certificate) (v versions) {
	if _, err := fmt.Sscanf(c.Subject.CommonName, versionsFormat, &v.oldest, &v.newest); err != nil || v.oldest > v.newest {
		return versions{}
	}
	return v
}

func (v versions) String() string {
	if v.oldest == v.newest {
		return fmt.Sprintf("version %d", v.newest)
	}
	return fmt.Sprintf("versions %d to %d", v.oldest, v.newest)
}

// clash says why a node that speaks v cannot talk to who, if it cannot.
func (v versions) clash(who string, theirs versions) error {
	older := who
	switch {
	case theirs.oldest > v.newest:
		older = "this node"
	case theirs.newest >= v.oldest:
		return nil
	}
	return fmt.Errorf("%s speaks protocol %v and this node %v; upgrade votefs on %s, so that both run the same release", who, theirs, v, older)
}

// clashes remembers the peers whose last connection was refused for its version.
type clashes struct {
	mu             sync.Mutex
	members        map[string]string
	strangerLogged time.Time
}

// note reports whether a clash is news. The name of a stranger is empty.
func (c *clashes) note(name string, clash error) (news bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case clash == nil:
		delete(c.members, name)
	case name != "":
		news = c.members[name] != clash.Error()
		c.members[name] = clash.Error()
	case c.strangerLogged.IsZero() || time.Since(c.strangerLogged) > strangerLogInterval:
		news, c.strangerLogged = true, time.Now()
	}
	return news
}

// agree refuses a peer that shares no protocol version with this node.
func (a *Agent) agree(peer party, address string) error {
	c := a.catalog.Load()
	if c == nil { // Join reports it
		return a.identity.versions.clash(address, peer.versions)
	}
	who := "the caller at " + address
	m, member := c.byKey(peer.key)
	if member {
		who = "node " + m.Name
	}
	clash := a.identity.versions.clash(who, peer.versions)
	if a.clashes.note(m.Name, clash) {
		a.log.Error("refusing an incompatible node: " + clash.Error())
	}
	return clash
}

// Incompatible says, in a sentence that names the way out, why this node and
// another refuse each other. It is empty unless they do.
func (a *Agent) Incompatible(name string) string {
	a.clashes.mu.Lock()
	defer a.clashes.mu.Unlock()
	return a.clashes.members[name]
}
