package node

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"votefs/fs/fusefs"
	"votefs/store/base/wake"
)

// removalCheck is how often a mount of one container looks whether that still exists.
const removalCheck = time.Second

// watch flushes a mount once the node, the user or the removal of its
// container ends it. In the last two cases the node goes on, since other nodes
// may need its vote.
func (n *Node) watch(name string, settings mountSettings, mounted *fusefs.Mounted) {
	m := &n.mounts
	removed := n.awaitEnd(name, settings, mounted)
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if removed {
		cancel() // there is nowhere to flush to
	}
	// Pending changes wait for a quorum for as long as the node runs.
	go func() {
		select {
		case <-m.stopping:
			wake.Sleep(ctx, flushTimeout)
			cancel()
		case <-ctx.Done():
		}
	}()
	err := mounted.Unmount(ctx)
	m.mu.Lock()
	defer m.mu.Unlock()
	if removed {
		n.config.Log.Info("unmounted, because its container has been removed", "dir", settings.Dir)
		n.forget(name)
	} else if err != nil {
		m.failures = append(m.failures, fmt.Errorf("unmounting %s: %w", settings.Dir, err))
	}
	delete(m.live, name)
}

func (n *Node) awaitEnd(name string, settings mountSettings, mounted *fusefs.Mounted) (removed bool) {
	var check <-chan time.Time
	if settings.Container != 0 {
		check = time.Tick(removalCheck)
	}
	for {
		select {
		case <-n.mounts.stopping:
			n.mounts.mu.Lock()
			defer n.mounts.mu.Unlock()
			n.noticeUnmounts(settings.Dir)
			return false
		case <-mounted.Done():
			n.mounts.mu.Lock()
			defer n.mounts.mu.Unlock()
			n.mounts.ended[name] = n.mounts.live[name]
			n.forget(name)
			return false
		case <-check:
			if _, err := n.operator.Numbered(settings.Container); err != nil {
				return true
			}
		}
	}
}

// noticeUnmounts forgets the mounts around dir that have left the directory tree.
// The kernel tells of that a moment later or, after `umount -l`, only once their
// last file is closed. It needs n.mounts.mu.
func (n *Node) noticeUnmounts(dir string) {
	for name, live := range n.mounts.live {
		if overlap(live.Dir, dir) && deviceAt(live.Dir) != live.device {
			n.forget(name)
		}
	}
}

// deviceAt takes what the kernel has cached, and so never waits for a mount.
func deviceAt(dir string) uint64 {
	var stat unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, 0, &stat) != nil {
		return 0
	}
	return unix.Mkdev(stat.Dev_major, stat.Dev_minor)
}

// forget follows an unmount, and needs n.mounts.mu.
func (n *Node) forget(name string) {
	m := &n.mounts
	settings := m.live[name]
	if settings.detached {
		return
	}
	settings.detached = true
	if m.live[name] = settings; name == ownMount {
		n.config.Log.Info("unmounted from outside; the node goes on, and mounts again when restarted", "dir", settings.Dir)
		return
	}
	delete(m.extras, name)
	if err := n.dir.Save(extrasFile, m.extras); err != nil {
		n.config.Log.Warn("a mount that has been unmounted will come back at the next restart", "dir", settings.Dir, "error", err)
	}
}
