package workload

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
)

// logName is the file that every worker appends to.
const logName = "log"

func (w *worker) useLog(random *rand.Rand) error {
	op := Op{Kind: add}
	if random.IntN(2) == 0 {
		return w.record(&op, func() error { return writeSynced(logName, os.O_APPEND, line(op.ID, anySize(op.ID)), nil) })
	}
	op.Kind = measure
	return w.record(&op, func() error {
		info, err := os.Stat(logName)
		if err == nil {
			op.N = int(info.Size())
		}
		return err
	})
}

// checkLog requires whole records, each at most once, with every synced one among them. Whoever came after a synced
// append must have appended after it, and found a size that covers it.
func (h History) checkLog(log []byte) error {
	appends := h.of(add)
	ends := map[string]int{}
	var ids []string
	offset := 0
	for record := range bytes.Lines(log) {
		id, err := author(record, anySize)
		if err != nil {
			return fmt.Errorf("the log at offset %d: %w", offset, err)
		}
		offset += len(record)
		ends[id], ids = offset, append(ids, id)
	}
	if err := checkEntries("the log", ids, appends); err != nil {
		return err
	}
	for _, later := range h.of(add, measure) {
		for _, earlier := range appends {
			switch end, present := ends[later.ID]; {
			case !earlier.OK():
			case present && earlier.Return < later.Call && end < ends[earlier.ID]:
				return fmt.Errorf("the log has %+v before %+v", later, earlier)
			case later.Kind == measure && later.OK() && earlier.Return < h.asOf(later) && later.N < ends[earlier.ID]:
				return fmt.Errorf("%+v found a stale size: the log had %d bytes after %+v", later, ends[earlier.ID], earlier)
			}
		}
	}
	return nil
}

// checkEntries requires that ids names each of the writes that succeeded once, the others at most once, and no more.
func checkEntries(where string, ids []string, writes []Op) error {
	found := map[string]bool{}
	for _, id := range ids {
		if found[id] {
			return fmt.Errorf("%s has %s twice", where, id)
		}
		found[id] = true
	}
	for _, op := range writes {
		if op.OK() && !found[op.ID] {
			return fmt.Errorf("%s has lost the synced %+v", where, op)
		}
		delete(found, op.ID)
	}
	for id := range found {
		return fmt.Errorf("%s has %s, which nobody wrote there", where, id)
	}
	return nil
}
