package workload

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const (
	maxNames  = 24
	pageBytes = 4096
)

type inode struct {
	kind fs.FileMode
	data []byte
}

// A model is a tree in memory that goes through a sequence of changes, which its name alone decides.
type model struct {
	random  *rand.Rand
	names   map[string]*inode
	changes int
}

// A change does to a real tree what has been done to the model, in one call that is never half done.
type change func(root string) error

func newModel(name string) *model {
	return &model{random: rand.New(source(name)), names: map[string]*inode{}}
}

// pick returns the path of something of the given kind, or "".
func (m *model) pick(kind fs.FileMode) string {
	paths := slices.DeleteFunc(slices.Sorted(maps.Keys(m.names)), func(path string) bool { return m.names[path].kind != kind })
	if kind == fs.ModeDir || len(paths) == 0 {
		paths = append(paths, "")
	}
	return paths[m.random.IntN(len(paths))]
}

func (m *model) next() change {
	m.changes++
	for {
		file, dir := m.pick(0), m.pick(fs.ModeDir)
		fresh := filepath.Join(m.pick(fs.ModeDir), fmt.Sprint("n", m.changes))
		switch choice := m.random.IntN(12); {
		case choice < 3 && len(m.names) < maxNames:
			return m.create(fresh, file)
		case choice < 8 && file != "":
			return m.write(file)
		case choice == 8 && file != "":
			if other := m.pick(0); m.names[other] != m.names[file] {
				return m.rename(file, other)
			}
		case choice == 9 && dir != "" && !strings.HasPrefix(fresh, dir+"/"):
			return m.rename(dir, fresh)
		case choice > 9:
			victim := []string{file, dir, m.pick(fs.ModeSymlink)}[m.random.IntN(3)]
			if victim != "" && len(m.below(victim)) == 0 {
				delete(m.names, victim)
				return func(root string) error { return os.Remove(filepath.Join(root, victim)) }
			}
		}
	}
}

func (m *model) below(dir string) []string {
	return slices.DeleteFunc(slices.Collect(maps.Keys(m.names)), func(path string) bool { return !strings.HasPrefix(path, dir+"/") })
}

func (m *model) create(path, existing string) change {
	switch choice := m.random.IntN(6); {
	case choice == 0:
		m.names[path] = &inode{kind: fs.ModeDir}
		return func(root string) error { return os.Mkdir(filepath.Join(root, path), 0o755) }
	case choice == 1:
		m.names[path] = &inode{fs.ModeSymlink, []byte(path)}
		return func(root string) error { return os.Symlink(path, filepath.Join(root, path)) }
	case choice == 2 && existing != "":
		m.names[path] = m.names[existing]
		return func(root string) error { return os.Link(filepath.Join(root, existing), filepath.Join(root, path)) }
	}
	m.names[path] = &inode{}
	return onFile(path, os.O_CREATE|os.O_EXCL, func(*os.File) error { return nil })
}

// write appends, overwrites within a page or truncates, since the kernel may split any other write.
func (m *model) write(path string) change {
	n, id := m.names[path], fmt.Sprint(m.random.Uint64())
	data, at := line(id, anySize(id)), m.random.IntN(len(n.data)+pageBytes)
	switch choice := m.random.IntN(4); {
	case choice == 0:
		n.data = append(n.data, make([]byte, pageBytes)...)[:at]
		return onFile(path, 0, func(f *os.File) error { return f.Truncate(int64(at)) })
	case choice == 1 && at < len(n.data):
		data = data[:copy(n.data[at:], data[:min(len(data), pageBytes-at%pageBytes)])]
		return onFile(path, 0, func(f *os.File) error {
			_, err := f.WriteAt(data, int64(at))
			return err
		})
	}
	n.data = append(n.data, data...)
	return onFile(path, os.O_APPEND, func(f *os.File) error {
		_, err := f.Write(data)
		return err
	})
}

func onFile(path string, flags int, use func(*os.File) error) change {
	return func(root string) error {
		file, err := os.OpenFile(filepath.Join(root, path), os.O_WRONLY|flags, 0o644)
		if err != nil {
			return err
		}
		return errors.Join(use(file), file.Close())
	}
}

func (m *model) rename(from, to string) change {
	for _, path := range append(m.below(from), from) {
		m.names[to+strings.TrimPrefix(path, from)] = m.names[path]
		delete(m.names, path)
	}
	return func(root string) error { return os.Rename(filepath.Join(root, from), filepath.Join(root, to)) }
}

func (m *model) manifest() Manifest {
	links := map[*inode]int{}
	for path, n := range m.names {
		if links[n]++; n.kind == fs.ModeDir {
			links[n]++
			links[m.names[filepath.Dir(path)]]++
		}
	}
	manifest := Manifest{}
	for path, n := range m.names {
		manifest[path] = describe(n.kind, links[n], n.data)
	}
	return manifest
}
