package node

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"votefs/cmd/internal/admin"
	"votefs/membership/datadir"
)

const orderPrefix = "mount-order-"

// An order is a mount that was asked for while the node was not up.
type order struct {
	Mount admin.MountRequest
	Boot  string
}

// thisBoot changes each time that the machine starts.
func thisBoot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
}

// OrderMount has the node in dataDir make a mount when it next starts, unless
// the machine restarts first.
func OrderMount(dataDir string, mount admin.MountRequest) (withdraw func(), err error) {
	if !datadir.Initialised(dataDir) {
		return nil, errors.New("no node has ever run there")
	}
	text, err := json.Marshal(order{Mount: mount, Boot: thisBoot()})
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dataDir, fmt.Sprintf("%s%x", orderPrefix, sha256.Sum256([]byte(mount.Dir))))
	return func() { _ = os.Remove(path) }, os.WriteFile(path, text, 0o600)
}

// fillOrders must follow the opening of the admin socket: whoever leaves an order
// tries the socket once more, so one of the two ways always works.
func (n *Node) fillOrders(ctx context.Context) {
	entries, _ := os.ReadDir(n.dir.Path())
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), orderPrefix) {
			continue
		}
		var o order
		if text, err := os.ReadFile(n.dir.Path(entry.Name())); err == nil && json.Unmarshal(text, &o) == nil && o.Boot == thisBoot() {
			if _, err := n.mounts.add(ctx, o.Mount); err != nil {
				n.config.Log.Warn("cannot make a mount that was asked for before the node was up", "dir", o.Mount.Dir, "error", err)
			}
		}
		_ = os.Remove(n.dir.Path(entry.Name()))
	}
}
