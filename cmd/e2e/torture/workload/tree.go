package workload

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// A gardener changes a tree that nobody else touches. Its changes can still be diverted, behind another
// workload's that conflicts. It holds a lock, so from then on all its changes must fail, and the tree must stay as
// some prefix of them left it. After an error it cannot know the tree's state, and starts another.
type gardener struct {
	*worker
	trees int
	name  string
	model *model
	lock  *os.File // nil until the tree's first change
}

// work makes a few changes, and may sync them.
func (g *gardener) work(random *rand.Rand) error {
	for range 1 + random.IntN(3) {
		// A tree's first change is making its root.
		apply := g.plant
		if g.model == nil {
			g.trees++
			g.name = fmt.Sprintf("tree-%s-%d", g.Name, g.trees)
			g.model = newModel(g.name)
		} else {
			apply = g.model.next()
		}
		if err := g.do(step, apply); err != nil || g.model == nil {
			return err
		}
	}
	if random.IntN(3) > 0 {
		return nil
	}
	return g.do(settle, syncDir)
}

func (g *gardener) do(kind Kind, apply change) error {
	op := Op{Kind: kind, Key: g.name, N: g.model.changes + 1}
	err := g.record(&op, func() error {
		err := apply(g.name)
		if g.lock != nil {
			err = blame(g.lock, err)
		}
		return err
	})
	if !op.OK() {
		g.abandon()
	}
	return err
}

func (g *gardener) plant(root string) (err error) {
	if g.lock, err = os.Create(root + ".lock"); err != nil {
		return err
	}
	if err := syscall.Flock(int(g.lock.Fd()), syscall.LOCK_EX); err != nil {
		return os.NewSyscallError("flock", err)
	}
	return os.Mkdir(root, 0o755)
}

func (g *gardener) abandon() {
	if g.lock != nil {
		_ = g.lock.Close()
	}
	g.model, g.lock = nil, nil
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (h History) checkTrees(dir string) error {
	type bounds struct{ least, most int }
	trees := map[string]bounds{}
	for _, op := range h.of(step, settle) {
		b := trees[op.Key]
		// Only the death of the writer's own node, or a break of its session, may lose what was not synced.
		if op.OK() && (op.Kind == settle || !slices.Contains(h.Crashed, op.Worker) && !slices.Contains(h.Broken, op.Node)) {
			b.least = op.N
		}
		trees[op.Key] = bounds{b.least, op.N}
	}
	var errs []error
	for name, b := range trees {
		errs = append(errs, checkTree(dir, name, b.least, b.most))
	}
	return errors.Join(errs...)
}

// checkTree requires that a tree is exactly as its first n changes left it, for some n from least to most.
func checkTree(dir, name string, least, most int) error {
	root := filepath.Join(dir, name)
	if _, err := os.Lstat(root); errors.Is(err, fs.ErrNotExist) && least == 0 {
		return nil
	}
	found, err := Survey(root)
	if err != nil {
		return err
	}
	m := newModel(name)
	var mismatch error
	for n := 1; n <= most; n++ {
		if err := found.Match(m.manifest()); n >= least && err == nil {
			return nil
		} else if err == nil {
			mismatch = fmt.Errorf("it has only the first %d", n)
		} else if mismatch == nil && n >= least {
			mismatch = err
		}
		m.next()
	}
	return fmt.Errorf("%s should have its first %d to %d changes: %w", name, least, most, mismatch)
}
