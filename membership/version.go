package membership

import (
	"crypto/x509"
	"fmt"
	"time"
)

// A protocol version covers everything that nodes say to one another. Two nodes
// speak the highest that they share, so a release allows a rolling upgrade by
// raising ProtocolVersion and keeping oldestProtocol. A member speaks none below
// its cluster's level.
const (
	// ProtocolVersion is the newest that this release speaks.
	ProtocolVersion = 2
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

// speaks returns the versions that this node accepts at present.
func (c *connector) speaks() versions {
	v := c.identity.versions
	if known := c.catalog.Load(); known != nil {
		v.oldest = min(max(v.oldest, uint16(known.level())), v.newest)
	}
	return v
}

// noteClash records the outcome of comparing versions, and reports whether a clash is news. The name of a stranger is empty.
func (c *connector) noteClash(name string, clash error) (news bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case clash == nil:
		delete(c.incompatible, name)
	case name != "":
		news = c.incompatible[name] != clash.Error()
		c.incompatible[name] = clash.Error()
	case c.strangerLogged.IsZero() || time.Since(c.strangerLogged) > strangerLogInterval:
		news, c.strangerLogged = true, time.Now()
	}
	return news
}

// agree refuses a peer that shares no protocol version with this node.
func (c *connector) agree(peer party, address string) error {
	known := c.catalog.Load()
	if known == nil { // Join reports it
		return c.identity.versions.clash(address, peer.versions)
	}
	who := "the caller at " + address
	m, member := known.byKey(peer.key)
	if member {
		who = "node " + m.Name
		c.mu.Lock()
		c.newest[m.Name] = peer.versions.newest
		c.mu.Unlock()
	}
	clash := c.speaks().clash(who, peer.versions)
	news := c.noteClash(m.Name, clash)
	if news {
		c.log.Error("refusing an incompatible node: " + clash.Error())
	}
	return clash
}

// Incompatible says, in a sentence that names the way out, why this node and
// another refuse each other. It is empty unless they do.
func (a *Agent) Incompatible(name string) string {
	a.connector.mu.Lock()
	defer a.connector.mu.Unlock()
	return a.connector.incompatible[name]
}
