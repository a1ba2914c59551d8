package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/control"
	"votefs/fs/fusefs"
	"votefs/fs/fusefs/pump"
	"votefs/membership/datadir"
)

const (
	mountFile  = "mount.json"
	extrasFile = "mounts.json"
	// DefaultTimeout is how long a call on a mount waits for a quorum.
	DefaultTimeout = 30 * time.Second
	// flushTimeout bounds each step of a stop without a quorum, well within the
	// 90 s that service managers usually allow.
	flushTimeout = 20 * time.Second
	// ownMount names the sessions of the mount that `serve` makes.
	ownMount = "mount"
)

type mountSettings struct {
	Dir       string `json:"dir"`
	Container uint16 `json:"container,omitempty"`
	admin.MountOptions

	// Boot, if set, is the one run of the machine during which the mount is wanted.
	Boot string `json:"boot,omitempty"`

	mounted  *fusefs.Mounted
	device   uint64
	detached bool // unmounted from outside, and still in use or being flushed
}

// mountTable is a node's mounts, by the name of their sessions.
type mountTable struct {
	node     string
	cluster  string
	dir      *datadir.Dir
	operator *control.Operator
	observe  pump.Observer
	log      *slog.Logger

	// mu guards the maps, failures, suspending and the closing of stopping. It is held while mounting and while saving extras,
	// neither of which waits for the cluster, and never while unmounting, which does.
	mu         sync.Mutex
	live       map[string]mountSettings // until flushed, so that no name is used twice at once
	extras     map[string]mountSettings // those of `votefs mount`, as remembered on disk
	ended      map[string]mountSettings // those that the kernel has let go of
	failures   []error
	suspending bool

	stopping chan struct{}
	watchers sync.WaitGroup
}

func checkApart(dir string, data *datadir.Dir) error {
	if overlap(dir, data.Path()) {
		return admin.ErrInvalid.Errorf("the mount %s and the data directory %s overlap; move one of them", dir, data.Path())
	}
	return nil
}

func within(outer, inner string) bool {
	return strings.HasPrefix(inner+"/", strings.TrimSuffix(outer, "/")+"/")
}

func overlap(a, b string) bool { return within(a, b) || within(b, a) }

// start makes the node's own mount, and those that it remembers. One of
// the latter that fails is forgotten, and does not keep the node from voting.
func (m *mountTable) start(own mountSettings) error {
	m.live, m.extras, m.stopping = map[string]mountSettings{}, map[string]mountSettings{}, make(chan struct{})
	m.ended = map[string]mountSettings{}
	m.mu.Lock()
	defer m.mu.Unlock()
	if own.Dir != "" {
		if err := m.mountLocked(ownMount, own); err != nil {
			return err
		}
	}
	// Only a mount that worked is worth remembering.
	if err := m.dir.Save(mountFile, own); err != nil {
		return err
	}
	if found, err := m.dir.Load(extrasFile, &m.extras); !found {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(m.extras)) {
		if boot := m.extras[name].Boot; boot != "" && boot != thisBoot() {
			delete(m.extras, name)
		} else if err := m.mountLocked(name, m.extras[name]); err != nil {
			m.log.Warn("giving up a mount; make it again with `votefs mount`", "dir", m.extras[name].Dir, "error", err)
			delete(m.extras, name)
		}
	}
	return m.dir.Save(extrasFile, m.extras)
}

func (m *mountTable) stop(suspending bool) error {
	m.mu.Lock()
	m.suspending = suspending
	close(m.stopping)
	m.mu.Unlock()
	m.watchers.Wait()
	return errors.Join(m.failures...)
}

// add makes one more mount, and remembers it until it is unmounted.
func (m *mountTable) add(_ context.Context, request admin.MountRequest) (outcome admin.Outcome, err error) {
	container, err := m.operator.ContainerAt(request.Container)
	if err != nil {
		return outcome, err
	} else if !container.Ready {
		return outcome, admin.ErrUnfinished.Errorf("%s is only half made; run `votefs container create` again first", container.Path)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	select {
	case <-m.stopping:
		return outcome, admin.ErrBusy.Errorf("the node is stopping")
	default:
	}
	settings := mountSettings{Dir: request.Dir, Container: container.Number, MountOptions: request.Options}
	outcome.Did("%s is mounted at %s, until `umount %[2]s`.", container.Path, request.Dir)
	m.noticeUnmountsLocked(settings.Dir)
	if request.Fstab {
		settings.Boot = thisBoot()
		if m.hasLocked(settings) {
			return outcome, nil
		}
	}
	name := ""
	for i := 1; name == "" || m.live[name].Dir != ""; i++ {
		name = fmt.Sprintf("%s-%d", ownMount, i)
	}
	if err := m.mountLocked(name, settings); err != nil {
		return outcome, err
	}
	if m.live[name].mounted.Hides() {
		outcome.Warnings = append(outcome.Warnings, request.Dir+" had files in it, which the mount hides until it ends")
	}
	m.extras[name] = settings
	if err := m.dir.Save(extrasFile, m.extras); err != nil {
		outcome.Warnings = append(outcome.Warnings, fmt.Sprintf("it will not be mounted again after a restart (%v)", err))
	}
	return outcome, nil
}

func (m *mountTable) hasLocked(want mountSettings) bool {
	for _, live := range m.live {
		if !live.detached && live.Dir == want.Dir && live.Container == want.Container && live.MountOptions == want.MountOptions {
			return true
		}
	}
	return false
}

func (m *mountTable) mountLocked(name string, settings mountSettings) error {
	if err := checkApart(settings.Dir, m.dir); err != nil {
		return err
	}
	for _, other := range m.live {
		// A node that waits in the kernel for one of its own mounts may never be killed.
		if overlap(other.Dir, settings.Dir) && !other.detached {
			return admin.ErrExists.Errorf("this node has a mount at %s, which %s would overlap; choose another directory, or umount that one", other.Dir, settings.Dir)
		}
	}
	if _, err := m.operator.Numbered(settings.Container); err != nil {
		return err
	}
	mounted, err := fusefs.Mount(settings.Dir, m.operator.Sessions(name), fusefs.Options{
		Node: m.node, Timeout: settings.Timeout, Log: m.log, Observe: m.observe,
		Identity:  fmt.Sprintln(m.cluster, m.node, name),
		Path:      func(number uint16) string { c, _ := m.operator.Numbered(number); return c.Path },
		Container: settings.Container, ReadOnly: settings.ReadOnly || settings.Stale, Stale: settings.Stale, NoExec: settings.NoExec,
	})
	if err != nil {
		return err
	}
	settings.mounted, settings.device = mounted, deviceAt(settings.Dir)
	m.live[name] = settings
	m.watchers.Go(func() { m.watch(name, settings) })
	return nil
}

func (m *mountTable) pathMap(context.Context, admin.None) (admin.PathMap, error) {
	places := admin.PathMap{Mounts: map[string]string{}, Containers: map[uint16]string{}, ReadOnly: map[string]bool{}}
	for _, c := range m.operator.Containers() {
		places.Containers[c.Number] = c.Path
	}
	for _, settings := range m.list() {
		if !settings.detached {
			places.Mounts[settings.Dir] = places.Containers[settings.Container]
			places.ReadOnly[settings.Dir] = settings.ReadOnly || settings.Stale
		}
	}
	return places, nil
}

// list returns the mounts, in the order of their names.
func (m *mountTable) list() (mounts []mountSettings) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(m.live)) {
		mounts = append(mounts, m.live[name])
	}
	return mounts
}
