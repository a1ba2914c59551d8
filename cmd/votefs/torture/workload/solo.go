package workload

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"
)

// soloName is a file on the local disk that, while it exists, names the only node to use the database and the repository.
const soloName = "solo"

// BeginSolo leaves the database and the repository to one node, which uses them with little rest. Its mount thus comes
// to hold all their locks, and has changes to them pending at any moment: the worst time to cut it off.
func BeginSolo(local string, node int) error {
	return os.WriteFile(filepath.Join(local, soloName), []byte(strconv.Itoa(node)), 0o600)
}

// EndSolo undoes BeginSolo.
func EndSolo(local string) error { return os.Remove(filepath.Join(local, soloName)) }

// respectSolo skips work during another node's solo, and repeats it throughout this node's.
func (w *worker) respectSolo(ctx context.Context, work func(*rand.Rand) error) func(*rand.Rand) error {
	return func(random *rand.Rand) error {
		for {
			node, err := os.ReadFile(filepath.Join(w.Local, soloName))
			if errors.Is(err, fs.ErrNotExist) {
				return work(random)
			} else if err != nil || string(node) != strconv.Itoa(w.Node) {
				return err
			}
			if err := work(random); err != nil || !rest(ctx, w.Pace/2) {
				return err
			}
		}
	}
}

// Committed returns an error until the database, and the repository if withGit is set, has taken a commit that began
// after since on one of the nodes.
func Committed(journals []string, since time.Duration, nodes []int, withGit bool) error {
	ops, err := Load(journals)
	if err != nil {
		return err
	}
	done := map[Kind]bool{commit: !withGit}
	for _, op := range ops {
		done[op.Kind] = done[op.Kind] || op.OK() && op.Call > since && slices.Contains(nodes, op.Node)
	}
	for _, kind := range []Kind{transact, commit} {
		if !done[kind] {
			return fmt.Errorf("no %s has succeeded", kind)
		}
	}
	return nil
}
