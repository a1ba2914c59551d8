package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/replica"
	"votefs/store/base/wake"
)

const (
	// stepDownTimeout is how long a restart waits for other nodes to coordinate. The mounts are still served meanwhile.
	stepDownTimeout = 2 * time.Second
	// partingTimeout bounds each courtesy to the peers while the mounts wait. Without it they see a crash.
	partingTimeout = 150 * time.Millisecond
	// flushWait is for a mount that has only just been unmounted.
	flushWait = 2 * time.Second
)

// Handover is what a node leaves to the process that replaces it, apart from its mounts, which their watchdogs hold.
// Its JSON form is part of fusefs.HandoverVersion.
type Handover struct {
	// Incarnation is the one that has ended. Leases say nothing of what any later one has granted.
	Incarnation uint64
	Leases      replica.Leases
}

// CheckProgram fails if this node would wait for itself to run the binary at an absolute path.
func (n *Node) CheckProgram(path string) error {
	for _, m := range n.mounts.list() {
		if m.device != 0 && leadsThrough(path, m.device) {
			return admin.ErrInvalid.Errorf("%s leads through this node's own mount at %s, which nobody serves while it starts; keep the binary on a local disk", path, m.Dir)
		}
	}
	return nil
}

// leadsThrough follows a path as the kernel would, and stops before it has to ask the filesystem on device anything.
func leadsThrough(path string, device uint64) bool {
	const maxLinks = 40
	at, rest := "/", strings.Split(path, "/")
	for links := 0; len(rest) > 0 && links <= maxLinks; {
		next := filepath.Join(at, rest[0])
		rest = rest[1:]
		target, err := os.Readlink(next)
		switch {
		case err == nil:
			links, rest = links+1, append(strings.Split(target, "/"), rest...)
			if filepath.IsAbs(target) {
				at = "/"
			}
		case deviceAt(next) == device:
			return true
		default:
			at = next
		}
	}
	return false
}

// CheckHandover says why Suspend would disturb the programs on this node's mounts, if it would.
func (n *Node) CheckHandover(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, flushWait)
	defer cancel()
	for detached := n.mounts.detached(); detached != ""; detached = n.mounts.detached() {
		if !wake.Sleep(ctx, 20*time.Millisecond) {
			return admin.ErrBusy.Errorf("the mount that was at %s has been unmounted, but still has open files or pending changes; try again once it has none", detached)
		}
	}
	for _, m := range n.mounts.list() {
		if err := m.mounted.CheckHandover(); err != nil {
			return fmt.Errorf("the mount at %s cannot be handed over, since %w; stop the node and start it again instead", m.Dir, err)
		}
	}
	return nil
}

// Suspend is Stop, except that the mounts stay, and their calls wait for the next process on this data directory.
func (n *Node) Suspend() (Handover, error) {
	ctx, cancel := context.WithTimeout(context.Background(), stepDownTimeout)
	defer cancel()
	n.host.StepDown(ctx)
	n.suspending = true
	err := n.Stop()
	return Handover{n.dir.Incarnation(), n.host.Leases()}, err
}

func (n *Node) inheritedLeases() replica.Leases {
	if h := n.config.Handover; h != nil && h.Incarnation == n.dir.PreviousIncarnation() {
		return h.Leases
	}
	return nil
}

// Incarnation is higher in each process that runs this node.
func (n *Node) Incarnation() uint64 { return n.dir.Incarnation() }

// detached returns the directory of some mount that has left the directory tree and has yet to be flushed, or "".
func (m *mountTable) detached() string {
	m.mu.Lock()
	m.noticeUnmountsLocked("/")
	m.mu.Unlock()
	mounts := m.list()
	if i := slices.IndexFunc(mounts, func(s mountSettings) bool { return s.detached }); i >= 0 {
		return mounts[i].Dir
	}
	return ""
}

// suspend leaves a mount to the next process if the node is being suspended, and reports whether it has.
func (m *mountTable) suspend(name string) bool {
	m.mu.Lock()
	settings, suspending := m.live[name], m.suspending
	m.mu.Unlock()
	if !suspending || settings.detached {
		return false
	}
	if err := settings.mounted.Suspend(); err != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.failures = append(m.failures, errors.Join(fmt.Errorf("handing over %s", settings.Dir), err))
	}
	return true
}
