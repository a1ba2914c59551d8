// Package device attaches a FUSE connection to a directory and detaches it. It never touches a file in a mount,
// since that could wait for this very process.
package device

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"votefs/fs/shm"
)

const (
	fuseDevice = "/dev/fuse"
	source     = "votefs"
	fsType     = "fuse." + source
)

// Settings describe a mount.
type Settings struct {
	Dir string
	// Identity is the same for two processes only if one can take over the other's mount.
	Identity         string
	MaxReadBytes     int
	ReadOnly, NoExec bool
	// Timeout is how long the mount waits for a Claim once its process has ended. 0 means 30 s.
	Timeout time.Duration
}

// Mount is a FUSE connection attached to a directory.
type Mount struct {
	Settings
	// Connection does not block, and Memory is a file from shm.Create. Both last until Close.
	Connection, Memory *os.File
	// OrphanedAt is when the last process to serve it went, by clock.Boot.
	OrphanedAt time.Duration
	// Hides says that the directory had files in it.
	Hides bool
	// Unguarded says why there is no watchdog, if there is none from the start.
	Unguarded error

	dir   string   // Dir without symbolic links
	minor uint32   // of the mount's device number, which also names the connection
	abort *os.File // nil if the connection cannot be aborted from outside
	claim atomic.Pointer[claim]

	mu      sync.Mutex // guards the rest, and is held while a watchdog starts
	address string     // the watchdog's
	aborted bool
}

// Attach mounts a new connection on a directory, which it creates or clears of a dead mount if need be. Root mounts for
// every user; anyone else goes through fusermount3. Either way the kernel checks permissions.
func Attach(s Settings) (*Mount, error) {
	if err := checkDevice(); err != nil {
		return nil, err
	}
	dir, err := prepare(s.Dir)
	if err != nil {
		return nil, err
	}
	memory, err := shm.Create()
	if err != nil {
		return nil, err
	}
	m := &Mount{Settings: s, dir: dir, Hides: hasFiles(dir), Memory: memory}
	var fd int
	options := fmt.Sprintf("default_permissions,max_read=%d", s.MaxReadBytes)
	var flags uintptr
	var words string
	if s.ReadOnly {
		flags, words = unix.MS_RDONLY, ",ro"
	}
	if s.NoExec {
		flags, words = flags|unix.MS_NOEXEC, words+",noexec"
	}
	if os.Geteuid() == 0 {
		fd, err = mountDirectly(dir, options, flags)
	} else {
		fd, err = mountWithHelper(dir, options+words)
	}
	if err != nil {
		return nil, errors.Join(err, memory.Close())
	}
	m.Connection = unpolled(fd)
	if entry, ok := topMount(dir); ok {
		m.minor = entry.minor
		m.abort, _ = openAbortFile(entry.minor)
	}
	m.Unguarded = m.ensureWatchdog()
	return m, nil
}

// checkDevice says how to make the FUSE device usable, if it is not.
func checkDevice() error {
	const major, minor = 10, 229
	const orElse = "; to run this node without a mount, give --mount ''"
	var st unix.Stat_t
	err := unix.Stat(fuseDevice, &st)
	if err == nil && (st.Mode&unix.S_IFMT != unix.S_IFCHR || st.Rdev != unix.Mkdev(major, minor)) {
		return fmt.Errorf("%s is not the FUSE device: remove it and run `mknod -m 666 %[1]s c %d %d`, or give the container `--device %[1]s`%[4]s", fuseDevice, major, minor, orElse)
	}
	var fd int
	if err == nil {
		fd, err = unix.Open(fuseDevice, unix.O_RDWR|unix.O_CLOEXEC, 0)
	}
	switch {
	case err == nil:
		return unix.Close(fd)
	case errors.Is(err, unix.EACCES) && os.Geteuid() != 0:
		return nil // fusermount3 may be allowed to, and says so if not
	}
	return fmt.Errorf("cannot mount without %s (%w): run `modprobe fuse`, or give the container `--device %[1]s`%[3]s", fuseDevice, err, orElse)
}

func hasFiles(dir string) bool {
	f, err := os.Open(dir)
	if err != nil {
		return false
	}
	defer f.Close()
	names, _ := f.Readdirnames(1)
	return len(names) > 0
}

// Minor returns the minor number of the mount's device.
func (m *Mount) Minor() uint32 { return m.minor }

// prepare returns the real path of a directory that is ready to be mounted on.
func prepare(dir string) (string, error) {
	path, err := realPath(dir)
	if err != nil {
		return "", fmt.Errorf("cannot mount on %s: %w", dir, err)
	}
	for {
		if entry, ok := topMount(path); !ok || entry.fsType != fsType {
			break
		}
		// Unlike stat, statfs is never answered from the kernel's cache, and never waits for a quorum.
		err := unix.Statfs(path, new(unix.Statfs_t))
		if !errors.Is(err, syscall.ENOTCONN) && !errors.Is(err, syscall.ECONNABORTED) {
			return "", fmt.Errorf("votefs is already mounted on %s: unmount it, or choose another directory", dir)
		}
		if err := detach(path); err != nil {
			return "", err
		}
	}
	if err := os.MkdirAll(path, 0o755); err != nil {
		return "", fmt.Errorf("cannot mount on %s: %w", dir, err)
	}
	return path, nil
}

// realPath resolves symbolic links without a stat of dir itself, which fails on a dead mount.
func realPath(dir string) (string, error) {
	for range 40 {
		abs, err := filepath.Abs(dir)
		if err != nil {
			return "", err
		}
		if err := os.MkdirAll(filepath.Dir(abs), 0o755); err != nil {
			return "", err
		}
		parent, err := filepath.EvalSymlinks(filepath.Dir(abs))
		if err != nil {
			return "", err
		}
		path := filepath.Join(parent, filepath.Base(abs))
		dir, _ = os.Readlink(path)
		if dir == "" {
			return path, nil
		}
		if !filepath.IsAbs(dir) {
			dir = filepath.Join(parent, dir)
		}
	}
	return "", syscall.ELOOP
}

func mountDirectly(dir, options string, flags uintptr) (int, error) {
	fd, err := unix.Open(fuseDevice, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("cannot open %s: %w; in a container, pass `--device %[1]s`", fuseDevice, err)
	}
	options += fmt.Sprintf(",allow_other,fd=%d,rootmode=%o,user_id=0,group_id=%d", fd, unix.S_IFDIR, os.Getegid())
	if err := unix.Mount(source, dir, fsType, flags|unix.MS_NOSUID|unix.MS_NODEV, options); err != nil {
		_ = unix.Close(fd)
		if errors.Is(err, syscall.EPERM) {
			err = fmt.Errorf("%w; in a container, pass `--cap-add SYS_ADMIN`", err)
		}
		return -1, fmt.Errorf("cannot mount on %s: %w", dir, err)
	}
	return fd, nil
}

// Detach takes the mount out of the directory tree at once. The connection lasts while files in it are open.
func (m *Mount) Detach() error {
	if entry, ok := topMount(m.dir); m.minor != 0 && (!ok || entry.minor != m.minor) {
		return nil // somebody else has unmounted it
	}
	return detach(m.dir)
}

func detach(dir string) error {
	if os.Geteuid() != 0 {
		return runHelper(nil, "-u", "-z", "--", dir)
	}
	if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil {
		return fmt.Errorf("cannot unmount %s: %w", dir, err)
	}
	return nil
}

// SetReadAhead raises the kernel's read-ahead, which only root may do. Call it after the connection's first reply.
func (m *Mount) SetReadAhead(bytes int) {
	if m.minor != 0 {
		_ = os.WriteFile(fmt.Sprintf("/sys/class/bdi/0:%d/read_ahead_kb", m.minor), fmt.Append(nil, bytes>>10), 0)
	}
}
