package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"votefs/membership"
	"votefs/replica"
	"votefs/store"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	containersDir = "containers"
	// foundingFile exists while the store and catalog are those of an --init that
	// never served anyone. Nothing else allows deleting them.
	foundingFile = "founding.json"
)

// ErrNotMember means that the node was told neither to found a cluster nor to join one.
var ErrNotMember = errors.New("belongs to no cluster yet")

func errNotMember(dir string) error {
	return fmt.Errorf("%s %w; start one with --init, join one with --join TOKEN, or name another directory with --data", dir, ErrNotMember)
}

// enter makes the node a member of a cluster, if it is not one already.
func (n *Node) enter(ctx context.Context) error {
	if err := n.clearFailedInit(); err != nil {
		return err
	}
	joined, err := membership.Joined(n.dir)
	if err != nil {
		return err
	}
	if !joined {
		if _, err := os.Stat(n.dir.Path(containersDir)); err == nil {
			return fmt.Errorf("%s holds a store but has lost its catalog; copy catalog.json from another node, or use a new data directory", n.dir.Path())
		}
		if !n.config.Init && n.config.Token == nil {
			return errNotMember(n.dir.Path())
		}
	}
	n.members, err = membership.Open(n.dir, n.config.Membership)
	if err != nil {
		return err
	}
	n.onStop(n.members.Close)
	switch {
	case joined:
		return n.introduce(ctx)
	case n.config.Init:
		return n.found()
	}
	token, err := n.config.Token()
	if err != nil {
		return err
	}
	n.joined = true
	return n.members.Join(ctx, token)
}

// introduce uses a member's token only as an address to call, for when every
// node has moved. The file that held the token may be long gone.
func (n *Node) introduce(ctx context.Context) error {
	if n.config.Token == nil {
		return nil
	}
	if token, err := n.config.Token(); err == nil {
		return n.members.Introduce(ctx, token)
	}
	return nil
}

// warnIfClient tells one who asked for a role that the rules do not follow from roles any more.
func (n *Node) warnIfClient(ctx context.Context) {
	self := n.members.Self()
	if self.Role == membership.Client {
		return
	}
	for rules := (*record.Rules)(nil); rules == nil && wake.Sleep(ctx, time.Second); {
		rules, _ = n.operator.Rules(ctx, "/") // nil until some representative answers
		if rules.GetPinned() && rules.Member(self.Name) == nil {
			n.config.Log.Warn("this node holds nothing despite its role, since the rules of / were set by hand; `votefs status` says how to add it", "role", self.Role)
		}
	}
}

func (n *Node) found() error {
	err := n.members.Found(func(name, segment string) error {
		if err := n.dir.Save(foundingFile, true); err != nil {
			return err
		}
		st, err := store.Open(n.dir.Path(containersDir, replica.Root), n.config.Log)
		if err != nil {
			return err
		}
		return errors.Join(replica.Bootstrap(st, name, segment), st.Close())
	})
	if err != nil {
		return err
	}
	n.founded = true
	return n.dir.Remove(foundingFile)
}

// abandon gives up a cluster that this start founded and could not bring up.
// Otherwise a second try with --join would silently restart that cluster.
func (n *Node) abandon(cause error) error {
	if !n.founded {
		return cause
	}
	return errors.Join(cause, n.dir.Save(foundingFile, true))
}

func (n *Node) clearFailedInit() error {
	if failed, err := n.dir.Load(foundingFile, new(bool)); !failed {
		return err
	}
	if err := errors.Join(membership.UndoFound(n.dir), os.RemoveAll(n.dir.Path(containersDir))); err != nil {
		return err
	}
	return n.dir.Remove(foundingFile)
}
