package membership

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"votefs/membership/datadir"
)

const (
	// lastContainerNumber leaves the rest for mounts to show snapshots under.
	lastContainerNumber = 0xBFFF
	// namedRemovals is how many of the latest removals the catalog lists by their ids.
	namedRemovals = 256
)

// ContainerRecord is the catalog's record of a container other than the root. Its
// rules are kept by the container itself.
type ContainerRecord struct {
	// ID names its stores, starts with a serial number, and is never used again. Number is part of its
	// inode numbers, and is used again only after all the others have been.
	ID     string `json:"id"`
	Number uint16 `json:"number"`
	Path   string `json:"path"`
	// Founder is the one node that may start its history.
	Founder string `json:"founder"`
	// Ready is set once the container has its rules and its place in the tree.
	Ready bool `json:"ready"`
}

// Containers lists the containers in the order they were made.
func (a *Agent) Containers() []ContainerRecord { return slices.Clone(a.catalog.Load().Containers) }

// SavedContainers lists those that a stopped node knew of.
func SavedContainers(dir *datadir.Dir) ([]ContainerRecord, error) {
	var saved savedCatalog
	_, err := dir.Load(catalogFile, &saved)
	return saved.Containers, err
}

// ContainerRemoved reports whether a container has been removed for good.
func (a *Agent) ContainerRemoved(id string) bool {
	return a.catalog.Load().hasRemoved(id)
}

func serialOf(id string) uint64 {
	digits, _, _ := strings.Cut(id, "-")
	serial, _ := strconv.ParseUint(digits, 10, 64) // the root has none
	return serial
}

func (c *catalog) hasRemoved(id string) bool {
	if serial := serialOf(id); serial > 0 && serial <= c.RemovedThrough {
		return !slices.ContainsFunc(c.Containers, func(e ContainerRecord) bool { return e.ID == id })
	}
	return slices.Contains(c.Removed, id)
}

// add gives a container its id and number.
func (c *catalog) add(entry ContainerRecord, nonce string) (ContainerRecord, error) {
	if len(c.Containers) >= lastContainerNumber {
		return entry, fmt.Errorf("a cluster can have at most %d containers; remove some", lastContainerNumber)
	} else if c.LastNumber >= lastContainerNumber && c.Format <= FirstLevel {
		return entry, errors.New("this cluster has used all of its container numbers, and can use them again once `votefs upgrade finish` has run")
	}
	for taken := true; taken; taken = slices.ContainsFunc(c.Containers, func(e ContainerRecord) bool { return e.Number == c.LastNumber }) {
		if c.LastNumber >= lastContainerNumber {
			c.Laps, c.LastNumber = c.Laps+1, 0
		}
		c.LastNumber++
	}
	entry.ID, entry.Number = fmt.Sprintf("%d-%s", c.Laps<<16|uint64(c.LastNumber), nonce), c.LastNumber
	c.Containers = append(c.Containers, entry)
	return entry, nil
}

// remove keeps the catalog small, however many containers come and go.
func (c *catalog) remove(id string) {
	c.Containers = slices.DeleteFunc(c.Containers, func(e ContainerRecord) bool { return e.ID == id })
	c.Removed = append(c.Removed, id)
	for ; len(c.Removed) > namedRemovals && c.Format > FirstLevel; c.Removed = c.Removed[1:] {
		c.RemovedThrough = max(c.RemovedThrough, serialOf(c.Removed[0]))
	}
}

// AddContainer returns the record of the container at path, and makes one if
// there is none.
func (a *Agent) AddContainer(ctx context.Context, path, founder string) (entry ContainerRecord, err error) {
	nonce := strings.ToLower(rand.Text()[:8])
	err = a.amend(ctx, "the container", func(c *catalog) (_ *catalog, err error) {
		if i := slices.IndexFunc(c.Containers, func(e ContainerRecord) bool { return e.Path == path }); i >= 0 {
			entry = c.Containers[i]
			return c, nil
		}
		next := c.successor()
		entry, err = next.add(ContainerRecord{Path: path, Founder: founder}, nonce)
		return next, err
	})
	return entry, err
}

// FinishContainer marks a container as ready.
func (a *Agent) FinishContainer(ctx context.Context, id string) error {
	return a.amend(ctx, "the container", func(c *catalog) (*catalog, error) {
		i := slices.IndexFunc(c.Containers, func(e ContainerRecord) bool { return e.ID == id })
		if i < 0 {
			return nil, errors.New("the container was removed while it was being made")
		}
		next := c.successor()
		next.Containers[i].Ready = true
		return next, nil
	})
}

// RemoveContainer strikes a container out, upon which nodes delete its stores.
func (a *Agent) RemoveContainer(ctx context.Context, id string) error {
	return a.amend(ctx, "the removal", func(c *catalog) (*catalog, error) {
		if c.hasRemoved(id) {
			return c, nil
		}
		next := c.successor()
		next.remove(id)
		return next, nil
	})
}
