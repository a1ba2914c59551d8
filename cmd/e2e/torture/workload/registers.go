package workload

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

const (
	// inPlace is overwritten within one page, and so tests the kernel's page cache. The others are renamed over.
	inPlace = "in-place"
	initial = "initial"
)

var registers = []string{"renamed-1", "renamed-2", inPlace}

func registerSize(key string) func(id string) int {
	if key == inPlace {
		return func(string) int { return 512 }
	}
	return anySize
}

func (w *worker) useRegister(random *rand.Rand) error {
	op := Op{Kind: get, Key: registers[random.IntN(len(registers))]}
	if random.IntN(3) > 0 {
		return w.record(&op, func() (err error) {
			op.Saw, err = readRegister(".", op.Key)
			return err
		})
	}
	op.Kind = put
	return w.record(&op, func() error { return writeRegister(".", op.Key, op.ID) })
}

func writeRegister(dir, key, id string) error {
	path, data := filepath.Join(dir, key), line(id, registerSize(key)(id))
	if key == inPlace {
		return writeSynced(path, os.O_CREATE, data, nil)
	}
	draft := path + "." + id
	return writeSynced(draft, os.O_CREATE|os.O_EXCL, data, func() error { return os.Rename(draft, path) })
}

func readRegister(dir, key string) (string, error) {
	data, err := os.ReadFile(filepath.Join(dir, key))
	if err != nil {
		return "", err
	}
	return author(data, registerSize(key))
}

var registerModel = porcupine.Model{
	Init: func() any { return initial },
	Step: func(state, input, _ any) (bool, any) {
		op := input.(Op)
		if op.Kind == put {
			return true, op.ID
		}
		return op.Saw == state, state
	},
	DescribeOperation: func(input, _ any) string {
		op := input.(Op)
		return fmt.Sprint(op.Kind, " ", op.ID, " ", op.Saw)
	},
}

// checkRegister requires that a register's history, ending with a read of last, is linearizable. If it is not, the
// history is drawn in the directory evidence.
func (h History) checkRegister(key, last, evidence string) error {
	ops := slices.DeleteFunc(h.of(put, get), func(op Op) bool { return op.Key != key })
	ops = append(ops, Op{Kind: get, Node: -1, Saw: last, Call: math.MaxInt64 - 1, Return: math.MaxInt64})
	unsynced := map[string]Op{}
	for _, op := range ops {
		if op.Kind == put && !op.OK() {
			unsynced[op.ID] = op
		}
	}
	var timeline []porcupine.Operation
	place := func(op Op, from, to time.Duration) {
		timeline = append(timeline, porcupine.Operation{ClientId: op.Node + 1, Input: op, Call: int64(from), Return: int64(to)})
	}
	// A write that was not synced counts only once another mount has seen it: its own sees it while it may yet be lost.
	seenBy := map[string]time.Duration{}
	for _, op := range ops {
		write, doubtful := unsynced[op.Saw]
		switch {
		case !op.OK(), doubtful && write.Worker == op.Worker:
		case op.Kind == put:
			place(op, op.Call, op.Return)
		default:
			place(op, h.asOf(op), op.Return)
			if at, seen := seenBy[op.Saw]; doubtful && (!seen || op.Return < at) {
				seenBy[op.Saw] = op.Return
			}
		}
	}
	for id, at := range seenBy {
		place(unsynced[id], unsynced[id].Call, max(at, unsynced[id].Call))
	}

	result, info := porcupine.CheckOperationsVerbose(registerModel, timeline, time.Minute)
	if result == porcupine.Ok {
		return nil
	}
	picture := filepath.Join(evidence, key+".html")
	if err := porcupine.VisualizePath(registerModel, info, picture); err != nil {
		picture = err.Error()
	}
	return fmt.Errorf("register %s is not linearizable (%s) at %+v: see %s", key, result, firstStuck(timeline, info), picture)
}

// firstStuck returns the earliest operation to return among those that the longest linearization leaves out.
func firstStuck(timeline []porcupine.Operation, info porcupine.LinearizationInfo) (stuck any) {
	var longest []int
	for _, partial := range info.PartialLinearizations()[0] {
		if len(partial) > len(longest) {
			longest = partial
		}
	}
	earliest := int64(math.MaxInt64)
	for i, op := range timeline {
		if op.Return <= earliest && !slices.Contains(longest, i) {
			stuck, earliest = op.Input, op.Return
		}
	}
	return stuck
}
