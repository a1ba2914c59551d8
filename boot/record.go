// Invariant: a node acts on a record, or passes it on, only once it has it on disk. So no restart takes back a
// declaration, a refusal or a proof.

package boot

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"

	"votefs/replica/quorum"
)

const (
	stateFile   = "boot.json"
	stateFormat = 1
)

// record is what is known of one node. Records merge in any order, any number of times.
type record struct {
	// The node itself writes these four, which travel together: whoever has heard of an incarnation has
	// heard a proof method that binds it, and an earlier incarnation's method binds it to nothing.
	Incarnation uint64      `json:"incarnation"`
	Version     uint64      `json:"version"` // of Method and Needed, within the incarnation
	Method      proofMethod `json:"terms,omitzero"`
	Needed      bool        `json:"needed,omitempty"`

	Refused uint64           `json:"refused,omitempty"` // some grantor renews no incarnation up to this
	Dead    uint64           `json:"dead,omitempty"`    // proven, up to this incarnation
	By      quorum.ProofKind `json:"by,omitempty"`
}

func (r record) newer(o record) bool {
	return r.Incarnation > o.Incarnation || r.Incarnation == o.Incarnation && r.Version > o.Version
}

// dead reports whether the last incarnation that was heard of is proven dead.
func (r record) dead() bool { return r.Dead > 0 && r.Dead >= r.Incarnation }

func (r record) merge(o record) (merged record, changed bool) {
	changed = o.newer(r) || o.Refused > r.Refused || o.Dead > r.Dead
	if o.newer(r) {
		r.Incarnation, r.Version, r.Method, r.Needed = o.Incarnation, o.Version, o.Method, o.Needed
	}
	if o.Dead > r.Dead {
		r.Dead, r.By = o.Dead, o.By
	}
	r.Refused = max(r.Refused, o.Refused)
	return r, changed
}

type records map[string]record

// recordTable holds the records that are on disk. Each change takes a stamp, so that a peer is sent only
// what it has not acknowledged. Service.mu guards it.
type recordTable struct {
	env
	disk     Documents
	onChange func() // called once a change is on disk
	id       uint64 // random, and kept on disk: a node that has lost its table is not the grantor that it was
	records  records
	stamps   map[string]uint64
	stamp    uint64
	failing  bool // the last save did
}

// savedTable is the content of stateFile.
type savedTable struct {
	Format  int     `json:"format"`
	Records records `json:"records"`
	ID      uint64  `json:"id,omitempty"`
}

func loadRecords(env env, disk Documents, onChange func()) (*recordTable, error) {
	var saved savedTable
	if _, err := disk.Load(stateFile, &saved); err != nil {
		return nil, err
	}
	if saved.Format > stateFormat {
		return nil, fmt.Errorf("%s has format %d, and this votefs knows only format %d; upgrade votefs", stateFile, saved.Format, stateFormat)
	}
	t := &recordTable{env: env, disk: disk, onChange: onChange, id: cmp.Or(saved.ID, rand.Uint64()|1), records: records{}, stamps: map[string]uint64{}}
	t.apply(saved.Records)
	return t, nil
}

func (t *recordTable) own() record { return t.records[t.self] }

// put replaces records. It changes nothing unless the change is on disk.
func (t *recordTable) put(changes records) error {
	next := maps.Clone(t.records)
	maps.Copy(next, changes)
	err := t.disk.Save(stateFile, savedTable{stateFormat, next, t.id})
	if err == nil {
		t.apply(changes)
		t.onChange()
	} else if !t.failing {
		t.log.Error("the boot service cannot save its state, and can prove nothing until it can", "error", err)
	}
	t.failing = err != nil
	return err
}

func (t *recordTable) apply(changes records) {
	t.stamp++
	for name, r := range changes {
		t.records[name], t.stamps[name] = r, t.stamp
	}
}

// merge adds what is new in the records of other nodes. Only this node writes its own.
func (t *recordTable) merge(heard records) error {
	changes, deaths := records{}, records{}
	for name, r := range heard {
		old := t.records[name]
		if merged, changed := old.merge(r); changed && name != t.self {
			changes[name] = merged
			if merged.Dead > old.Dead && merged.dead() {
				deaths[name] = merged
			}
		}
	}
	if len(changes) == 0 {
		return nil
	}
	if err := t.put(changes); err != nil {
		return err
	}
	for name, r := range deaths {
		if r.Needed || r.By != byHandover {
			t.log.Info("node is proven dead", "node", name, "incarnation", r.Dead, "proof", r.By)
		}
	}
	return nil
}

// since returns the records that have changed after a stamp.
func (t *recordTable) since(stamp uint64) records {
	changes := maps.Clone(t.records)
	maps.DeleteFunc(changes, func(name string, _ record) bool { return t.stamps[name] <= stamp })
	return changes
}
