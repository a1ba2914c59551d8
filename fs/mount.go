package fs

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"votefs/fs/device"
	"votefs/fs/kernel"
	"votefs/fs/suite"
	"votefs/fs/tree"
	"votefs/replica/session"
)

const (
	maxBackground = 64
	// letGoWait is how long Unmount waits for the kernel to let go by itself, which it does at once unless busy.
	letGoWait = 500 * time.Millisecond

	capabilities = fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_DONT_MASK | fuse.CAP_HANDLE_KILLPRIV_V2 |
		fuse.CAP_SETXATTR_EXT | fuse.CAP_DIRECT_IO_ALLOW_MMAP | fuse.CAP_ASYNC_DIO
	// Passthrough is not used, and asking for it would leave less room to stack overlayfs on the mount.
	disabledCapabilities = fuse.CAP_PASSTHROUGH
)

// Options configure a mount.
type Options struct {
	Node string
	// Timeout is how long a call waits without a quorum before it fails with EIO. 0 waits for ever.
	Timeout time.Duration
	Log     *slog.Logger
}

// Mounted is a live mount.
type Mounted struct {
	handler   *handler
	device    *device.Mount
	stopCalls context.CancelFunc
	done      chan struct{}

	// The tree is closed once, whoever unmounts. stopClosing makes that give up on a missing quorum.
	closeTree   func() error
	stopClosing context.CancelFunc
}

// Mount mounts the filesystem at dir, which it creates or clears of a dead mount if need be. It does not wait for a
// quorum. open starts the mount's session.
func Mount(dir string, open func(session.Options) *session.Session, o Options) (*Mounted, error) {
	if o.Log == nil {
		o.Log = slog.Default()
	}
	dev, err := device.Attach(dir, tree.MaxWriteBytes)
	if err != nil {
		return nil, err
	}
	h := &handler{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		options:       o,
		owner:         tree.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())},
	}
	h.kernel = kernel.NewCache(h)
	server, err := fuse.NewServer(h, fmt.Sprintf("/dev/fd/%d", dev.FD), &fuse.MountOptions{
		MaxWrite:             tree.MaxWriteBytes,
		MaxBackground:        maxBackground,
		EnableLocks:          true,
		EnableAcl:            true,
		EnableSymlinkCaching: true,
		DisableSplice:        true,
		ExtraCapabilities:    capabilities,
		DisabledCapabilities: disabledCapabilities,
		Logger:               slog.NewLogLogger(o.Log.Handler(), slog.LevelDebug),
		// A handler that panics may hold the session's mutex or have half changed its cache. Crashing is safe.
		PanicHandler: func(reason any) fuse.Status { panic(reason) },
	})
	if err != nil {
		err = errors.Join(fmt.Errorf("mounting %s: %w", dir, err), dev.Detach())
		dev.Abort()
		return nil, err
	}
	dev.SetReadAhead(tree.MaxWriteBytes)

	m := &Mounted{handler: h, device: dev, done: make(chan struct{})}
	h.ctx, m.stopCalls = context.WithCancel(context.Background())
	h.tree = tree.New(open, tree.Options{Node: o.Node, Owner: h.owner, Kernel: h.kernel, Log: o.Log})
	closing, stopClosing := context.WithCancel(context.Background())
	m.stopClosing, m.closeTree = stopClosing, sync.OnceValue(func() error { return h.tree.Close(closing) })
	go m.serve(server)
	return m, nil
}

func (m *Mounted) serve(server *fuse.Server) {
	server.Serve()
	m.device.Abort()
	close(m.done)
	if err := m.closeTree(); err != nil {
		m.handler.options.Log.Warn("changes that were not synced may be lost", "error", err)
	}
}

// Done is closed when the kernel has let go of the mount. Pending changes are still committed after that, and
// Unmount waits for them.
func (m *Mounted) Done() <-chan struct{} { return m.done }

// Unmount unmounts, lazily if the mount is busy, commits pending changes and closes the session. Files that are still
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
	m.handler.kernel.Recall(suite.Everything)
	return errors.Join(err, m.closeTree())
}

// Resolve returns the key of the prefix of the inode at a path from the root. It uses a session of its own.
func Resolve(ctx context.Context, open func(session.Options) *session.Session, path string) (key string, err error) {
	s := open(session.Options{})
	ino, err := tree.Resolve(ctx, s, path)
	if closeErr := s.Close(ctx); err == nil {
		err = closeErr
	}
	return suite.PrefixKey(ino), err
}
