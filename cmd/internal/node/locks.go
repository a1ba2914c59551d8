package node

import (
	"cmp"
	"context"
	"encoding/json"
	"math"
	"path"
	"slices"
	"sync"
	"time"

	"votefs/cmd/internal/admin"
)

const (
	locksQuestion = "Locks"
	locksTimeout  = 2 * time.Second
)

// ownLocks lists the locks on this node's mounts.
func (n *Node) ownLocks(context.Context, []byte) ([]byte, error) {
	var locks []admin.LockInfo
	for _, m := range n.mounts.list() {
		top, _ := n.operator.Numbered(m.Container) // its mount ends if it has been removed
		for _, l := range m.mounted.Locks() {
			lock := admin.LockInfo{
				Inode: l.Ino, Type: "fcntl", Exclusive: l.Exclusive, Start: l.Start,
				Node: n.members.Self().Name, Pid: l.Pid, Command: l.Command, Waiting: l.Waiting,
			}
			if l.Path != "" {
				lock.Path = path.Join(top.Path, l.Path)
			}
			if l.Flock {
				lock.Type = "flock"
			}
			if l.End < math.MaxInt64 {
				lock.End = &l.End
			}
			locks = append(locks, lock)
		}
	}
	return json.Marshal(locks)
}

// locks asks every node for its locks at a path and below. It needs no quorum.
func (n *Node) locks(ctx context.Context, under string) (admin.LockList, error) {
	ctx, cancel := context.WithTimeout(ctx, locksTimeout)
	defer cancel()
	names := n.members.Names()
	lists, errs := make([][]admin.LockInfo, len(names)), make([]error, len(names))
	var asking sync.WaitGroup
	for i, name := range names {
		asking.Go(func() {
			var answer []byte
			answer, errs[i] = n.members.Ask(ctx, name, locksQuestion, nil)
			if errs[i] == nil {
				errs[i] = json.Unmarshal(answer, &lists[i])
			}
		})
	}
	asking.Wait()
	all := admin.LockList{Locks: []admin.LockInfo{}, Unanswered: []string{}}
	for i, name := range names {
		if errs[i] != nil {
			all.Unanswered = append(all.Unanswered, name)
		}
		all.Locks = append(all.Locks, slices.DeleteFunc(lists[i], func(l admin.LockInfo) bool { return !within(under, l.Path) })...)
	}
	rank := map[bool]int{true: 1}
	slices.SortStableFunc(all.Locks, func(a, b admin.LockInfo) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(rank[a.Waiting], rank[b.Waiting]), cmp.Compare(a.Start, b.Start))
	})
	return all, nil
}
