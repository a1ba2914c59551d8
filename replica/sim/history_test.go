package sim

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// state is the values of one group's keys, with "" for an absent one.
type state [keysPerGroup]string

// operation is a transaction that ran. It read the keys from lo up to hi.
type operation struct {
	id, mount     string
	group, lo, hi int
	read          state
	writes        *state // those keys afterwards, if it wrote
	call, ran     int64
	tentative     bool // it may have read its session's unsynced writes
	unlocked      bool // it read from a read quorum, with no coordinator

	synced   int64 // when a later Sync returned, or 0
	broken   bool  // the session was broken before that
	diverted atomic.Bool
}

func (op *operation) settle(now int64, broken bool) { op.synced, op.broken = now, broken }

func (op *operation) String() string {
	text := fmt.Sprintf("%s by %s, %.4f to %.4f: read %d:%q", op.id, op.mount, float64(op.call)/1e9, float64(op.ran)/1e9, op.lo, op.read[op.lo:op.hi])
	if op.writes != nil {
		text += fmt.Sprintf(", left %q, synced at %.4f, broken %v", op.writes[op.lo:op.hi], float64(op.synced)/1e9, op.broken)
	}
	return text
}

type history struct {
	began time.Time
	marks *marks
	ids   atomic.Int64
	clock atomic.Int64

	mu         sync.Mutex   // guards the rest
	operations []*operation // each session's are in the order in which they ran
}

// now never repeats itself, so that it orders events within one instant of the fake clock.
func (h *history) now() int64 {
	for {
		last := h.clock.Load()
		if now := max(last+1, int64(time.Since(h.began))); h.clock.CompareAndSwap(last, now) {
			return now
		}
	}
}

func (h *history) add(op *operation) {
	h.mu.Lock()
	defer h.mu.Unlock()
	op.ran = h.now()
	h.operations = append(h.operations, op)
}

var model = porcupine.Model{
	Init: func() any { return state{} },
	Step: func(before, input, _ any) (bool, any) {
		s, op := before.(state), input.(*operation)
		for i := op.lo; i < op.hi; i++ {
			if s[i] != op.read[i] {
				return false, nil
			}
			if op.writes != nil {
				s[i] = op.writes[i]
			}
		}
		return true, s
	},
}

// judge holds the history to the promises, given the journal of what committed, and returns what has
// to be linearizable. A transaction must take effect before Run returns, unless its session was
// broken or died before it was synced: then it may take effect later, or not at all.
func (h *history) judge(t *testing.T, committed map[string]bool) (byGroup [groups][]porcupine.Operation) {
	lost := map[string]*operation{}
	unlocked := slices.DeleteFunc(slices.Clone(h.operations), func(op *operation) bool { return !op.unlocked })
	h.marks.note("read without a coordinator", len(unlocked) > 0)
	for _, op := range h.operations {
		// While the container is read-only, every writer is cut off.
		op.broken = op.broken || slices.ContainsFunc(unlocked, func(o *operation) bool { return op.ran < o.ran && o.call < op.synced })
		end, undisturbed := op.ran, op.synced != 0 && !op.broken
		switch done := committed[op.mount+"/"+op.id]; {
		case op.writes == nil:
			if op.tentative && !undisturbed {
				continue
			}
		case op.diverted.Load():
			h.marks.note("diverted", true)
			if done {
				t.Errorf("both diverted and committed: %v", op)
			}
			continue
		case !done:
			h.marks.note("lost with its node", true)
			if lost[op.mount] = op; op.synced != 0 {
				t.Errorf("synced and then lost: %v", op)
			}
			continue
		case lost[op.mount] != nil:
			t.Errorf("%v committed after the loss of %v", op, lost[op.mount])
		case op.synced == 0:
			h.marks.note("committed despite its node's death", true)
			end = math.MaxInt64
		case op.broken:
			h.marks.note("replayed", true)
			end = op.synced
		}
		byGroup[op.group] = append(byGroup[op.group], porcupine.Operation{Input: op, Call: op.call, Return: end})
	}
	return byGroup
}

func (h *history) check(t *testing.T, committed map[string]bool) {
	for group, operations := range h.judge(t, committed) {
		if !porcupine.CheckOperations(model, operations) {
			var text strings.Builder
			for _, op := range operations {
				fmt.Fprintln(&text, op.Input)
			}
			t.Errorf("the history of group %d is not linearizable:\n%s", group, &text)
		}
	}
}
