package node

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"votefs/fs"
	"votefs/replica"
	"votefs/replica/session"
)

const (
	mountFile = "mount.json"
	// DefaultTimeout is how long a call on the mount waits for a quorum.
	DefaultTimeout = 30 * time.Second
	// flushTimeout bounds a stop without a quorum, well within the 90 s that
	// service managers usually allow.
	flushTimeout = 20 * time.Second
)

type mountSettings struct {
	Dir     string        `json:"dir"`
	Timeout time.Duration `json:"timeout_ns"`
}

// mountSettings lays the flags over what the data directory remembers.
func (n *Node) mountSettings() (mountSettings, error) {
	settings := mountSettings{Timeout: DefaultTimeout}
	if _, err := n.dir.Load(mountFile, &settings); err != nil {
		return settings, err
	}
	if n.config.Timeout != nil {
		settings.Timeout = *n.config.Timeout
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
	if within(settings.Dir, n.dir.Path()) || within(n.dir.Path(), settings.Dir) {
		return settings, fmt.Errorf("the mount %s and the data directory %s overlap; move one with --mount or --data", settings.Dir, n.dir.Path())
	}
	return settings, nil
}

func within(outer, inner string) bool {
	return strings.HasPrefix(inner+"/", strings.TrimSuffix(outer, "/")+"/")
}

func (n *Node) mount(settings mountSettings) error {
	if settings.Dir == "" {
		return n.dir.Save(mountFile, settings)
	}
	options := fs.Options{Node: n.members.Self().Name, Timeout: settings.Timeout, Log: n.config.Log}
	mounted, err := fs.Mount(settings.Dir, n.sessionNamed("mount"), options)
	if err != nil {
		return err
	}
	stop, stopped := make(chan struct{}), make(chan error, 1)
	go func() { stopped <- n.keepMounted(mounted, stop) }()
	n.stops = append(n.stops, func() error {
		close(stop)
		return <-stopped
	})
	// Only a mount that worked is worth remembering.
	return n.dir.Save(mountFile, settings)
}

// keepMounted flushes the mount once either the node or the user ends it. In
// the second case the node goes on, since other nodes may need its vote.
func (n *Node) keepMounted(mounted *fs.Mounted, stop <-chan struct{}) error {
	select {
	case <-stop:
	case <-mounted.Done():
		n.config.Log.Info("unmounted from outside; the node goes on, and mounts again when restarted")
	}
	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	if err := mounted.Unmount(ctx); err != nil {
		return fmt.Errorf("unmounting: %w", err)
	}
	return nil
}

func (n *Node) sessionNamed(name string) fs.Sessions {
	return func(container uint16, options session.Options) (*session.Session, error) {
		if container != 0 {
			return nil, fmt.Errorf("container %d is unknown", container)
		}
		return n.host.Container(replica.Root).NewSession(name, options), nil
	}
}
