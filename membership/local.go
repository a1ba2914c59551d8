// Invariant: a node's catalog never goes back, always lists the node, and is on disk before it is used.

package membership

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"votefs/membership/datadir"
)

const (
	catalogFile = "catalog.json"
	// maxDisputes allows for peers that remember different moves.
	maxDisputes = 3
)

// localCatalog is this node's copy of the catalog.
type localCatalog struct {
	atomic.Pointer[catalog] // nil until a member
	dir                     *datadir.Dir
	key                     ed25519.PublicKey // this node's
	log                     *slog.Logger
	onChange                func(old, c *catalog) // old is nil for the first

	// mu guards the rest, and orders changes of the catalog. The disk is written and onChange is called under it, so it
	// comes before the locks of linkPool and connector.
	mu       sync.Mutex
	address  string // where this process wants to be called
	disputes int    // how often it has corrected the catalog about that
	pledged  int    // the level that the catalog's next version may have, or 0; see level.go
}

// savedCatalog is the content of catalogFile.
type savedCatalog struct {
	catalog
	Pledged int `json:"pledged_level,omitempty"`
}

func (l *localCatalog) self() Member {
	self, _ := l.Load().byKey(l.key)
	return self
}

// load reads the catalog, if the node is a member, and refuses a request to change what it joined with.
func (l *localCatalog) load(requested Member) error {
	var saved savedCatalog
	if found, err := l.dir.Load(catalogFile, &saved); !found {
		return err
	}
	c := &saved.catalog
	if err := c.check(); err != nil {
		return fmt.Errorf("%s: %w", l.dir.Path(catalogFile), err)
	}
	self, ok := c.byKey(l.key)
	if !ok {
		return fmt.Errorf("%s is not the key that this node joined with; join again from a new data directory, with --replace", l.dir.Path(keyFile))
	}
	if err := l.dir.BeginGeneration(self.Generation); err != nil {
		return err
	}
	l.Store(c)
	l.address, l.pledged = self.Address, saved.Pledged
	return self.differsFrom(requested)
}

// adopt takes from c whatever is newer than in this node's catalog.
func (l *localCatalog) adopt(c *catalog) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	old := l.Load()
	if old != nil {
		if c.Cluster != old.Cluster {
			return errors.New("the catalog belongs to another cluster")
		}
		c = old.merge(c)
		if c == old {
			return nil
		}
	}
	self, ok := c.byKey(l.key)
	if !ok {
		return errors.New("the catalog does not list this node")
	}
	if old == nil {
		if err := l.dir.BeginGeneration(self.Generation); err != nil {
			return err
		}
	}
	return l.installLocked(l.correctOwnAddressLocked(c))
}

func (l *localCatalog) adoptEncoded(text []byte) error {
	c, err := decodeCatalog(text)
	if err != nil {
		return err
	}
	return l.adopt(c)
}

// installLocked makes c this node's catalog, on disk first.
func (l *localCatalog) installLocked(c *catalog) error {
	old, pledged := l.Load(), 0
	if old != nil && old.Version == c.Version { // only addresses differ
		pledged = l.pledged
	}
	if err := l.saveLocked(c, pledged); err != nil {
		return err
	}
	l.Store(c)
	l.onChange(old, c)
	return nil
}

// saveLocked gives the file the level for its format, which every release checks before it touches the directory.
func (l *localCatalog) saveLocked(c *catalog, pledged int) error {
	if err := l.dir.SaveAs(catalogFile, max(c.level(), pledged), savedCatalog{*c, pledged}); err != nil {
		return fmt.Errorf("saving the catalog: %w", err)
	}
	l.pledged = pledged
	return nil
}

// correctOwnAddressLocked corrects a catalog that has this node somewhere else, as the cluster's may once the data
// directory has been restored from a backup. It gives up in the end, or two running copies of one directory would
// take turns for ever.
func (l *localCatalog) correctOwnAddressLocked(c *catalog) *catalog {
	listed, _ := c.byKey(l.key)
	if listed.Address == l.address || l.disputes > maxDisputes {
		return c
	}
	l.disputes++
	if l.disputes > maxDisputes {
		l.log.Error("another process has taken this node's place; stop whichever runs on a copy of the data directory, and restart the other", "address", listed.Address)
		return c
	}
	return c.withAddresses(listed.movedTo(l.address))
}

// relocate makes address this member's own.
func (l *localCatalog) relocate(address string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if address == l.self().Address || l.disputes > maxDisputes {
		return nil
	}
	l.address = address
	return l.installLocked(l.Load().withAddresses(l.self().movedTo(address)))
}
