package membership

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"votefs/membership/datadir"
)

// lastContainerNumber leaves the rest for mounts to show snapshots under.
const lastContainerNumber = 0xBFFF

// ContainerRecord is the catalog's record of a container other than the root. Its
// rules are kept by the container itself.
type ContainerRecord struct {
	// ID names its stores, and Number is part of its inode numbers. Neither is
	// ever used again.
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
	return slices.Contains(a.catalog.Load().Removed, id)
}

// AddContainer returns the record of the container at path, and makes one if
// there is none.
func (a *Agent) AddContainer(ctx context.Context, path, founder string) (entry ContainerRecord, err error) {
	nonce := strings.ToLower(rand.Text()[:8])
	err = a.amend(ctx, "the container", func(c *catalog) (*catalog, error) {
		if i := slices.IndexFunc(c.Containers, func(e ContainerRecord) bool { return e.Path == path }); i >= 0 {
			entry = c.Containers[i]
			return c, nil
		}
		if c.LastNumber >= lastContainerNumber {
			return nil, errors.New("this cluster has used all of its 49151 container numbers; use a container that exists")
		}
		next := c.successor()
		next.LastNumber++
		entry = ContainerRecord{ID: fmt.Sprintf("%d-%s", next.LastNumber, nonce), Number: next.LastNumber, Path: path, Founder: founder}
		next.Containers = append(next.Containers, entry)
		return next, nil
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
		if slices.Contains(c.Removed, id) {
			return c, nil
		}
		next := c.successor()
		next.Containers = slices.DeleteFunc(next.Containers, func(e ContainerRecord) bool { return e.ID == id })
		next.Removed = append(next.Removed, id)
		return next, nil
	})
}
