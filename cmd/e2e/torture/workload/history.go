// Package workload makes filesystem calls whose outcome can be checked, records them, and checks them against the
// promises in docs/internals/architecture.md.
package workload

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Kind is what an operation does.
type Kind string

const (
	put      Kind = "register write"
	get      Kind = "register read"
	add      Kind = "append"
	measure  Kind = "size read"
	transact Kind = "SQLite commit"
	commit   Kind = "git commit"
	unlock   Kind = "git lock removal"
	step     Kind = "tree change"
	settle   Kind = "tree sync"
)

// Op is one operation. What it writes is derived from its ID, so data says who wrote it.
type Op struct {
	ID     string
	Worker string
	Node   int
	Kind   Kind
	Key    string        `json:",omitempty"` // the register or tree
	Saw    string        `json:",omitempty"` // the ID of the write that a read found
	N      int           `json:",omitempty"` // a size, or a number of changes to a tree
	Call   time.Duration // by Now
	Return time.Duration `json:",omitempty"` // zero if the worker was killed first
	Err    string        `json:",omitempty"`
	Wrong  bool          `json:",omitempty"` // no fault excuses Err
}

// OK reports whether the operation succeeded. One that did not may take effect at any later time, or never.
func (o Op) OK() bool { return o.Return != 0 && o.Err == "" }

// Pause is a time during which a node's process was stopped.
type Pause struct {
	Node     int
	From, To time.Duration
}

// History is what the workers did in one directory, and the faults that bear on what they may have seen.
type History struct {
	Ops     []Op
	Pauses  []Pause
	Crashed []string // the workers whose node died under them
	Broken  []int    // the nodes from whose sessions locks were taken
}

// Now reads a clock that all processes share.
func Now() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // it cannot fail for this clock
	return time.Duration(now.Nano())
}

// Load returns the operations in workers' journals, in the order of their calls.
func Load(journals []string) ([]Op, error) {
	ops := map[string]Op{}
	for _, path := range journals {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		for line := range bytes.Lines(text[:bytes.LastIndexByte(text, '\n')+1]) {
			var op Op
			if err := json.Unmarshal(line, &op); err != nil {
				return nil, fmt.Errorf("%s: %w", path, err)
			}
			ops[op.ID] = op
		}
	}
	return slices.SortedFunc(maps.Values(ops), func(a, b Op) int { return cmp.Compare(a.Call, b.Call) }), nil
}

// Started returns an error until operations of every kind have succeeded, except git's, which are slow.
func Started(journals []string) error {
	ops, err := Load(journals)
	for _, kind := range []Kind{put, get, add, measure, transact, step, settle} {
		if err == nil && !slices.ContainsFunc(ops, func(op Op) bool { return op.Kind == kind && op.OK() }) {
			err = fmt.Errorf("no %s has succeeded", kind)
		}
	}
	return err
}

func (h History) of(kinds ...Kind) []Op {
	return slices.DeleteFunc(slices.Clone(h.Ops), func(op Op) bool { return !slices.Contains(kinds, op.Kind) })
}

// cacheGrace is how long the kernel may trust a reply that a pause held up, with some slack.
const cacheGrace = 1100 * time.Millisecond

// asOf returns the earliest time whose state a read may show.
func (h History) asOf(read Op) time.Duration {
	for _, p := range h.Pauses {
		if p.Node == read.Node && p.From < read.Call && p.To <= read.Return && read.Call < p.To+cacheGrace {
			return p.From
		}
	}
	return read.Call
}
