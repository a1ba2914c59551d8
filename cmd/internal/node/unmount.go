package node

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"votefs/store/base/wake"
)

// removalCheck is how often a mount of one container looks whether that still exists.
const removalCheck = time.Second

// watch flushes a mount once the node, the user or the removal of its
// container ends it. In the last two cases the node goes on, since other nodes
// may need its vote.
func (m *mountTable) watch(name string, settings mountSettings) {
	removed := m.awaitEnd(name, settings)
	if !removed && m.suspend(name) {
		return
	}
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
	err := settings.mounted.Unmount(ctx)
	m.mu.Lock()
	defer m.mu.Unlock()
	if removed {
		m.log.Info("unmounted, because its container has been removed", "dir", settings.Dir)
		m.forgetLocked(name)
	} else if err != nil {
		m.failures = append(m.failures, fmt.Errorf("unmounting %s: %w", settings.Dir, err))
	}
	delete(m.live, name)
}

func (m *mountTable) awaitEnd(name string, settings mountSettings) (removed bool) {
	var check <-chan time.Time
	if settings.Container != 0 {
		check = time.Tick(removalCheck)
	}
	for {
		select {
		case <-m.stopping:
			m.mu.Lock()
			defer m.mu.Unlock()
			m.noticeUnmountsLocked(settings.Dir)
			return false
		case <-settings.mounted.Done():
			m.mu.Lock()
			defer m.mu.Unlock()
			m.ended[name] = m.live[name]
			m.forgetLocked(name)
			return false
		case <-check:
			if _, err := m.operator.Numbered(settings.Container); err != nil {
				return true
			}
		}
	}
}

// noticeUnmountsLocked forgets the mounts around dir that have left the directory tree.
// The kernel tells of that a moment later or, after `umount -l`, only once their
// last file is closed.
func (m *mountTable) noticeUnmountsLocked(dir string) {
	for name, live := range m.live {
		if overlap(live.Dir, dir) && deviceAt(live.Dir) != live.device {
			m.forgetLocked(name)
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

// forgetLocked follows an unmount.
func (m *mountTable) forgetLocked(name string) {
	settings := m.live[name]
	if settings.detached {
		return
	}
	settings.detached = true
	m.live[name] = settings
	if name == ownMount {
		m.log.Info("unmounted from outside; the node goes on, and mounts again when restarted", "dir", settings.Dir)
		return
	}
	delete(m.extras, name)
	if err := m.dir.Save(extrasFile, m.extras); err != nil {
		m.log.Warn("a mount that has been unmounted will come back at the next restart", "dir", settings.Dir, "error", err)
	}
}

// dead returns the node's own mount if it has ended, and any other that was aborted and is still in the way.
func (m *mountTable) dead() (dirs []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, live := range m.live {
		if !live.detached {
			maps.DeleteFunc(m.ended, func(_ string, ended mountSettings) bool { return ended.Dir == live.Dir })
		}
	}
	for name, ended := range m.ended {
		if name == ownMount || deviceAt(ended.Dir) == ended.device {
			dirs = append(dirs, ended.Dir)
		}
	}
	slices.Sort(dirs)
	return dirs
}
