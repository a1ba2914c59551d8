package sim

import (
	"context"

	"votefs/replica"
	"votefs/store"
	"votefs/store/memdisk"
	"votefs/store/record"
)

// disks is replica.Disks for one run of a node.
type disks struct {
	n     *node
	alive context.Context
}

func (d disks) List() ([]string, error) {
	d.n.c.oracle.Lock()
	defer d.n.c.oracle.Unlock()
	if d.n.disk == nil {
		return nil, nil
	}
	return []string{replica.Root}, nil
}

// whileAlive changes the node, unless this run of the node is over.
func (d disks) whileAlive(change func()) error {
	d.n.c.oracle.Lock()
	defer d.n.c.oracle.Unlock()
	if d.alive.Err() == nil {
		change()
	}
	return d.alive.Err()
}

func (d disks) Open(string) (*store.Store, error) {
	var disk *memdisk.Device
	if err := d.whileAlive(func() {
		if d.n.disk == nil {
			d.n.disk = memdisk.New(d.n.diskDelay)
		}
		disk = d.n.disk
	}); err != nil {
		return nil, err
	}
	st, err := store.New(disk)
	if err != nil {
		return nil, err
	}
	return st, d.whileAlive(func() { d.n.store = st })
}

func (d disks) Remove(string) error {
	d.n.c.history.marks.note("store deleted", true)
	return d.whileAlive(func() { d.n.disk, d.n.store = nil, nil })
}

func (disks) Salvage(string) error { return store.ErrCorrupt }

func (d disks) SetAside(id string) error { return d.Remove(id) }
func (disks) RemoveAside(string) error   { return nil }

// oracleBoot is replica.Boot for one run of a node. It stands for a boot service whose proofs are true,
// and come at any time: even a node that is running may be proven dead, and then cannot vote.
type oracleBoot struct {
	n     *node
	alive context.Context
}

func (l oracleBoot) Incarnation() uint64 {
	l.n.c.oracle.Lock()
	defer l.n.c.oracle.Unlock()
	if l.alive.Err() != nil || l.n.dead >= l.n.incarnation {
		return 0
	}
	return l.n.incarnation
}

func (l oracleBoot) Ghosts() map[string]uint64 {
	c := l.n.c
	c.oracle.Lock()
	defer c.oracle.Unlock()
	ghosts := map[string]uint64{}
	for _, n := range c.nodes {
		if n != l.n && n.segment == l.n.segment && n.dead != 0 && n.dead >= n.incarnation {
			ghosts[n.name] = n.dead
		} else if n != l.n && c.credulous {
			ghosts[n.name] = n.incarnation
		}
	}
	return ghosts
}

// prove has a node proven dead. With real boot services, that takes an operator's word.
func (c *cluster) prove(n *node) {
	if c.site != nil {
		c.site.declareDown(n)
		return
	}
	c.story.tell("prove %s dead", n.name)
	c.oracle.Lock()
	defer c.oracle.Unlock()
	n.dead = n.incarnation
}

// believe has every node take all the others for dead, as under a trusted segment that has split.
func (c *cluster) believe(falsely bool) {
	c.oracle.Lock()
	defer c.oracle.Unlock()
	c.credulous = falsely
}

// reincarnate lets a running node that was proven dead begin again.
func (c *cluster) reincarnate(n *node) {
	c.oracle.Lock()
	defer c.oracle.Unlock()
	if n.up && n.dead >= n.incarnation {
		n.incarnation++
	}
}

// newest returns the latest commit point that a running node has.
func (c *cluster) newest() (newest *record.Point) {
	c.oracle.Lock()
	defer c.oracle.Unlock()
	for _, n := range c.nodes {
		if n.up && n.store != nil && n.store.State().Point.GetVersion() > newest.GetVersion() {
			newest = n.store.State().Point
		}
	}
	return newest
}
