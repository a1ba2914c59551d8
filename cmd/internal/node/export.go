package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"votefs/fs/archive"
	"votefs/fs/posix"
	"votefs/membership"
	"votefs/membership/datadir"
	"votefs/replica"
	"votefs/store"
)

// Export writes a tar stream of what a stopped node's stores have at a path from the filesystem's root. It changes nothing in the
// data directory, and tells lacks of whatever it knows to be missing.
func Export(ctx context.Context, dataDir, top string, out io.Writer, lacks func(path, what string)) error {
	dir, err := datadir.Inspect(dataDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	containers, err := membership.SavedContainers(dir)
	if err != nil {
		return err
	}
	scratch, err := os.MkdirTemp("", "votefs-export-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	e := &exporter{
		stores: store.NewDir(dir.Path(containersDir), 32<<20, slog.New(slog.DiscardHandler)), scratch: scratch, lacks: lacks,
		containers: append(containers, membership.ContainerRecord{ID: replica.Root, Path: "/"}), opened: map[uint16]openedStore{},
	}
	defer e.close()
	holder := e.containers[len(containers)]
	for _, c := range containers {
		if within(c.Path, top) && len(c.Path) > len(holder.Path) {
			holder = c
		}
	}
	names := posix.Split(strings.TrimPrefix(top, holder.Path))
	err = archive.Write(interruptible{ctx, out}, holder.Number, names, archive.Options{Open: e.open, Lacks: lacks})
	if err != nil {
		return fmt.Errorf("cannot export %s: %w", top, err)
	}
	return nil
}

type interruptible struct {
	ctx context.Context
	out io.Writer
}

func (w interruptible) Write(p []byte) (int, error) {
	if w.ctx.Err() != nil {
		return 0, errors.New("interrupted")
	}
	return w.out.Write(p)
}

// An exporter opens stores as they are met.
type exporter struct {
	stores     store.Dir
	scratch    string
	lacks      func(path, what string)
	containers []membership.ContainerRecord
	opened     map[uint16]openedStore
}

type openedStore struct {
	store *store.Store
	err   error
}

func (e *exporter) open(number uint16) (archive.Store, error) {
	o, tried := e.opened[number]
	if !tried {
		o.store, o.err = e.openShadow(number)
		e.opened[number] = o
	}
	return o.store, o.err
}

func (e *exporter) openShadow(number uint16) (*store.Store, error) {
	i := slices.IndexFunc(e.containers, func(c membership.ContainerRecord) bool { return c.Number == number })
	if i < 0 {
		return nil, errors.New("it is a container that this node has not heard of")
	}
	c := e.containers[i]
	s, err := e.stores.OpenShadow(c.ID, filepath.Join(e.scratch, c.ID))
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("this node has no copy of the container %s; export it on one that has", c.Path)
	} else if err != nil {
		return nil, err
	}
	// The last batches may have been acknowledged, without the store's having heard that they committed.
	point, intents, err := s.Tail()
	for _, b := range intents {
		point = point.After(b)
	}
	if err = errors.Join(err, s.Learn(point)); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if state := s.State(); state.Complete < state.Point.GetVersion() {
		e.lacks(c.Path, fmt.Sprintf("this copy has missed some of the versions from %d to %d, so any file in the container may be absent or out of date",
			state.Complete+1, state.Point.GetVersion()))
	}
	return s, nil
}

func (e *exporter) close() {
	for _, o := range e.opened {
		if o.err == nil {
			_ = o.store.Close() // all that it writes is about to be deleted
		}
	}
}
