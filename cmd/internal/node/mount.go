package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/fs/fusefs"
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

// mountTable are a node's mounts, by the name of their sessions.
type mountTable struct {
	mu       sync.Mutex
	live     map[string]mountSettings // until flushed, so that no name is used twice at once
	extras   map[string]mountSettings // those of `votefs mount`, as remembered on disk
	ended    map[string]mountSettings // those that the kernel has let go of
	failures []error

	stopping chan struct{}
	watchers sync.WaitGroup
}

// mountSettings lays the flags over what the data directory remembers.
func (n *Node) mountSettings() (mountSettings, error) {
	settings := mountSettings{MountOptions: admin.MountOptions{Timeout: DefaultTimeout}}
	if _, err := n.dir.Load(mountFile, &settings); err != nil {
		return settings, err
	}
	if n.config.Options != nil {
		settings.MountOptions = *n.config.Options
	}
	if n.config.Mount != nil {
		settings.Dir = *n.config.Mount
	}
	if settings.Dir == "" {
		return settings, nil
	}
	var err error
	if settings.Dir, err = filepath.Abs(settings.Dir); err != nil {
		return settings, err
	}
	return settings, n.checkApart(settings.Dir)
}

func (n *Node) checkApart(dir string) error {
	if overlap(dir, n.dir.Path()) {
		return fmt.Errorf("the mount %s and the data directory %s overlap; move one of them", dir, n.dir.Path())
	}
	return nil
}

func within(outer, inner string) bool {
	return strings.HasPrefix(inner+"/", strings.TrimSuffix(outer, "/")+"/")
}

func overlap(a, b string) bool { return within(a, b) || within(b, a) }

// startMounts makes the node's own mount, and those that it remembers. One of
// the latter that fails is forgotten, and does not keep the node from voting.
func (n *Node) startMounts(own mountSettings) error {
	m := &n.mounts
	m.live, m.extras, m.stopping = map[string]mountSettings{}, map[string]mountSettings{}, make(chan struct{})
	m.ended = map[string]mountSettings{}
	n.stops = append(n.stops, n.stopMounts)
	m.mu.Lock()
	defer m.mu.Unlock()
	if own.Dir != "" {
		if err := n.mount(ownMount, own); err != nil {
			return err
		}
	}
	// Only a mount that worked is worth remembering.
	if err := n.dir.Save(mountFile, own); err != nil {
		return err
	}
	if found, err := n.dir.Load(extrasFile, &m.extras); !found {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(m.extras)) {
		if boot := m.extras[name].Boot; boot != "" && boot != thisBoot() {
			delete(m.extras, name)
		} else if err := n.mount(name, m.extras[name]); err != nil {
			n.config.Log.Warn("giving up a mount; make it again with `votefs mount`", "dir", m.extras[name].Dir, "error", err)
			delete(m.extras, name)
		}
	}
	return n.dir.Save(extrasFile, m.extras)
}

func (n *Node) stopMounts() error {
	m := &n.mounts
	m.mu.Lock()
	close(m.stopping)
	m.mu.Unlock()
	m.watchers.Wait()
	return errors.Join(m.failures...)
}

// addMount makes one more mount, and remembers it until it is unmounted.
func (n *Node) addMount(_ context.Context, request admin.MountRequest) (outcome admin.Outcome, err error) {
	container, err := n.operator.ContainerAt(request.Container)
	if err != nil {
		return outcome, err
	} else if !container.Ready {
		return outcome, fmt.Errorf("%s is only half made; run `votefs container create` again first", container.Path)
	}
	m := &n.mounts
	m.mu.Lock()
	defer m.mu.Unlock()
	select {
	case <-m.stopping:
		return outcome, errors.New("the node is stopping")
	default:
	}
	settings := mountSettings{Dir: request.Dir, Container: container.Number, MountOptions: request.Options}
	outcome.Did("%s is mounted at %s, until `umount %[2]s`.", container.Path, request.Dir)
	n.noticeUnmounts(settings.Dir)
	if request.Fstab {
		if settings.Boot = thisBoot(); m.has(settings) {
			return outcome, nil
		}
	}
	name := ""
	for i := 1; name == "" || m.live[name].Dir != ""; i++ {
		name = fmt.Sprintf("%s-%d", ownMount, i)
	}
	if err := n.mount(name, settings); err != nil {
		return outcome, err
	}
	if m.live[name].mounted.Hides() {
		outcome.Warnings = append(outcome.Warnings, request.Dir+" had files in it, which the mount hides until it ends")
	}
	m.extras[name] = settings
	if err := n.dir.Save(extrasFile, m.extras); err != nil {
		outcome.Warnings = append(outcome.Warnings, fmt.Sprintf("it will not be mounted again after a restart (%v)", err))
	}
	return outcome, nil
}

// has needs m.mu.
func (m *mountTable) has(want mountSettings) bool {
	for _, live := range m.live {
		if !live.detached && live.Dir == want.Dir && live.Container == want.Container && live.MountOptions == want.MountOptions {
			return true
		}
	}
	return false
}

// mount needs n.mounts.mu.
func (n *Node) mount(name string, settings mountSettings) error {
	m := &n.mounts
	if err := n.checkApart(settings.Dir); err != nil {
		return err
	}
	for _, other := range m.live {
		// A node that waits in the kernel for one of its own mounts may never be killed.
		if overlap(other.Dir, settings.Dir) && !other.detached {
			return fmt.Errorf("this node has a mount at %s, which %s would overlap; choose another directory, or umount that one", other.Dir, settings.Dir)
		}
	}
	if _, err := n.operator.Numbered(settings.Container); err != nil {
		return err
	}
	mounted, err := fusefs.Mount(settings.Dir, n.operator.Sessions(name), fusefs.Options{
		Node: n.members.Self().Name, Timeout: settings.Timeout, Log: n.config.Log, Observe: n.web.observe,
		Path:      func(number uint16) string { c, _ := n.operator.Numbered(number); return c.Path },
		Container: settings.Container, ReadOnly: settings.ReadOnly || settings.Stale, Stale: settings.Stale, NoExec: settings.NoExec,
	})
	if err != nil {
		return err
	}
	settings.mounted, settings.device = mounted, deviceAt(settings.Dir)
	m.live[name] = settings
	m.watchers.Go(func() { n.watch(name, settings, mounted) })
	return nil
}

func (n *Node) pathMap(context.Context, admin.None) (admin.PathMap, error) {
	places := admin.PathMap{Mounts: map[string]string{}, Containers: map[uint16]string{}}
	for _, c := range n.operator.Containers() {
		places.Containers[c.Number] = c.Path
	}
	n.mounts.mu.Lock()
	defer n.mounts.mu.Unlock()
	for _, settings := range n.mounts.live {
		if !settings.detached {
			places.Mounts[settings.Dir] = places.Containers[settings.Container]
		}
	}
	return places, nil
}
