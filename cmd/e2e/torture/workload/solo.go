package workload

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"
)

const (
	// soloName is a file on the local disk that, while it exists, names the only node that is to work.
	soloName = "solo"
	soloRest = 50 * time.Millisecond
	// Nobody, as the node of a solo, stops all work.
	Nobody = -1
)

// BeginSolo leaves the work to one node, which does it with little rest. Its mount thus comes to hold every lock that
// the work needs, and can go on for a moment after it has been cut off.
func BeginSolo(local string, node int) error {
	return os.WriteFile(filepath.Join(local, soloName), []byte(strconv.Itoa(node)), 0o600)
}

// EndSolo undoes BeginSolo.
func EndSolo(local string) error { return os.Remove(filepath.Join(local, soloName)) }

// respectSolo holds work back during another node's solo, and repeats it throughout this node's.
func (w *worker) respectSolo(ctx context.Context, work func() error) error {
	for {
		node, err := os.ReadFile(filepath.Join(w.Local, soloName))
		if errors.Is(err, fs.ErrNotExist) {
			return work()
		} else if string(node) == strconv.Itoa(w.Node) {
			err = work()
		}
		if err != nil || !rest(ctx, soloRest) {
			return err
		}
	}
}

// Idle returns an error while one of these workers is using the database.
func Idle(journals, workers []string) error {
	ops, err := Load(journals)
	for _, op := range ops {
		if op.Kind == transact && op.Return == 0 && slices.Contains(workers, op.Worker) {
			return fmt.Errorf("%s has not returned", op.ID)
		}
	}
	return err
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
