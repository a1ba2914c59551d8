package fusefs

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"votefs/fs/fusefs/device"
	"votefs/fs/fusefs/pump"
	"votefs/fs/kernelcache"
	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/fs/shm"
	"votefs/fs/vfs"
)

const (
	maxBackground = 64
	// letGoWait is how long Unmount waits for the kernel to let go by itself, which it does at once unless busy.
	letGoWait = 500 * time.Millisecond

	capabilities = fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_DONT_MASK | fuse.CAP_HANDLE_KILLPRIV_V2 |
		fuse.CAP_SETXATTR_EXT | fuse.CAP_DIRECT_IO_ALLOW_MMAP | fuse.CAP_ASYNC_DIO | fuse.CAP_EXPORT_SUPPORT
	// Passthrough is not used, and asking for it would leave less room to stack overlayfs on the mount.
	disabledCapabilities = fuse.CAP_PASSTHROUGH
)

// Options configure a mount.
type Options struct {
	Node string
	// Timeout is how long a call waits without a quorum before it fails with EIO or EROFS. 0 waits for ever.
	Timeout time.Duration
	Log     *slog.Logger
	// Container is the container whose root is mounted.
	Container uint16
	// ReadOnly refuses every change. Stale does too, and serves whatever the nearest copy has, quorum or not.
	ReadOnly, Stale bool
	// NoExec keeps programs in the mount from being run.
	NoExec bool
	// Identity names the cluster, the node and the mount. If an earlier process has left a mount with the same identity,
	// container and restrictions in the directory, that is taken over.
	Identity string
	// Path returns what logs call a container. It may be nil.
	Path func(container uint16) string
	// Observe may be nil.
	Observe pump.Observer
}

// Mounted is a live mount.
type Mounted struct {
	handler   *handler
	device    *device.Mount
	stopCalls context.CancelFunc
	done      chan struct{}

	// The trees are closed once, whoever unmounts. stopClosing makes that give up on a missing quorum.
	closeTrees  func() error
	stopClosing context.CancelFunc
}

// Mount mounts the filesystem at dir, which it creates or clears of a dead mount if need be. It does not wait for a
// quorum. open is called for each container on its first use.
func Mount(dir string, open posix.Sessions, o Options) (*Mounted, error) {
	if o.Log == nil {
		o.Log = slog.Default()
	}
	if o.Path == nil {
		o.Path = func(container uint16) string { return fmt.Sprint(container) }
	}
	dev, region, inherited, err := connect(dir, o)
	if err != nil {
		return nil, err
	}
	h := &handler{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		options:       o,
		owner:         posix.ProcessOwner(),
		root:          schema.Root(o.Container),
		device:        dev,
		region:        region,
		shared:        shm.NewTable[handleSlot](region, shm.Handles),
	}
	shared := posix.NewShared(region)
	h.router = vfs.NewRouter(open, h, region, posix.Options{
		Node: o.Node, Owner: h.owner, Log: o.Log, ReadOnly: o.ReadOnly, Stale: o.Stale,
		Processes: &processes{device: dev.Minor()}, Holders: posix.NewHolders(shared), Shared: shared,
	}, o.Path)
	giveUp := func(err error) (*Mounted, error) {
		_ = h.router.Close(ended) // nothing has been written through it
		err = errors.Join(fmt.Errorf("mounting %s: %w", dir, err), dev.Detach())
		dev.Abort()
		dev.Close()
		return nil, err
	}
	h.pump, err = pump.New(dev.Connection, region, h, o.Observe, &fuse.MountOptions{
		MaxWrite:             posix.MaxWriteBytes,
		MaxBackground:        maxBackground,
		EnableLocks:          !o.Stale, // a lock is a write, so there the kernel keeps them to itself
		EnableAcl:            true,
		EnableSymlinkCaching: true,
		ExtraCapabilities:    capabilities,
		DisabledCapabilities: disabledCapabilities,
		Logger:               slog.NewLogLogger(o.Log.Handler(), slog.LevelDebug),
		// A handler that panics may hold the session's mutex or have half changed its cache. Crashing is safe.
		PanicHandler: func(reason any) fuse.Status { panic(reason) },
	})
	if err != nil {
		return giveUp(err)
	}
	h.features = kernelcache.FeaturesOf(h.pump.Minor())
	if h.features.Untested != "" {
		o.Log.Warn(h.features.Untested)
	}
	if inherited && !h.resume(dev.OrphanedAt) {
		o.Log.Warn("took over the mount of a process that crashed", "dir", dir)
	}
	if _, err := h.router.Open(context.Background(), o.Container, vfs.Junction{}); err != nil {
		return giveUp(err)
	}
	if dev.Hides {
		o.Log.Warn("this directory had files in it, which the mount hides until it ends", "dir", dir)
	}
	dev.SetReadAhead(posix.MaxWriteBytes)

	m := &Mounted{handler: h, device: dev, done: make(chan struct{})}
	h.ctx, m.stopCalls = context.WithCancel(context.Background())
	closing, stopClosing := context.WithCancel(context.Background())
	m.stopClosing, m.closeTrees = stopClosing, sync.OnceValue(func() error { return h.router.Close(closing) })
	go m.serve()
	return m, nil
}

// connect takes over the connection that an earlier process has left in dir, or else makes one.
func connect(dir string, o Options) (dev *device.Mount, region *shm.Region, inherited bool, err error) {
	settings := device.Settings{
		Dir: dir, Identity: fmt.Sprintln(o.Identity, o.Container, o.ReadOnly, o.Stale, o.NoExec),
		MaxReadBytes: posix.MaxWriteBytes, ReadOnly: o.ReadOnly || o.Stale, NoExec: o.NoExec, Timeout: o.Timeout,
	}
	if dev := device.Claim(settings); dev != nil {
		region, err := shm.Open(dev.Memory)
		if err == nil {
			return dev, region, true, nil
		}
		o.Log.Error("cannot take over the last process's mount, so its programs get errors", "dir", dir, "error", err)
		dev.Abort()
		dev.Close()
	}
	dev, err = device.Attach(settings)
	if err != nil {
		return nil, nil, false, err
	}
	if dev.Unguarded != nil {
		o.Log.Warn("cannot start the mount's watchdog, so the mount will not outlive this process", "dir", dir, "error", dev.Unguarded)
	}
	region, err = shm.Open(dev.Memory)
	if err != nil {
		err = errors.Join(err, dev.Detach())
		dev.Abort()
		dev.Close()
	}
	return dev, region, false, err
}

func (m *Mounted) serve() {
	m.handler.pump.Serve(m.stopCalls)
	if m.handler.suspended.Load() {
		return
	}
	m.device.Abort()
	m.device.Close()
	close(m.done)
	if err := m.closeTrees(); err != nil {
		m.handler.options.Log.Warn("changes that were not synced may be lost", "error", err)
	}
}

// Hides reports whether the directory had files in it before the mount.
func (m *Mounted) Hides() bool { return m.device.Hides }

// Done is closed when the kernel has let go of the mount. Pending changes are still committed after that, and
// Unmount waits for them.
func (m *Mounted) Done() <-chan struct{} { return m.done }

// Sync returns once every change so far has committed, in the containers that in accepts. It waits as long as a
// call would.
func (m *Mounted) Sync(ctx context.Context, in func(container uint16) bool) error {
	if timeout := m.handler.options.Timeout; timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	return m.handler.router.Each(func(t *posix.Tree) error {
		if !in(t.Container()) {
			return nil
		}
		return t.Sync(ctx)
	})
}

// Unmount unmounts, lazily if the mount is busy, commits pending changes and closes the sessions. Files that are still
// open fail from then on.
func (m *Mounted) Unmount(ctx context.Context) (err error) {
	defer context.AfterFunc(ctx, m.stopClosing)()
	select {
	case <-m.done:
	default:
		err = m.device.Detach()
	}
	select {
	case <-m.done:
	case <-time.After(letGoWait):
	case <-ctx.Done():
	}
	// The kernel must have dropped its caches, or be unable to use them, before other mounts get the locks.
	m.stopCalls()
	m.device.Abort()
	m.handler.router.Recall()
	return errors.Join(err, m.closeTrees())
}
