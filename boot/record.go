package boot

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
)

const (
	stateFile   = "boot.json"
	stateFormat = 1
)

// record is what is known of one node. Records merge in any order, any number of times.
type record struct {
	// The node itself writes these four, which travel together: whoever has heard of an incarnation has
	// heard terms that bind it, and an earlier incarnation's terms bind it to nothing.
	Incarnation uint64 `json:"incarnation"`
	Version     uint64 `json:"version"` // of Terms and Needed, within the incarnation
	Terms       terms  `json:"terms,omitzero"`
	Needed      bool   `json:"needed,omitempty"`

	Refused uint64 `json:"refused,omitempty"` // some grantor renews no incarnation up to this
	Dead    uint64 `json:"dead,omitempty"`    // proven, up to this incarnation
	By      Proof  `json:"by,omitempty"`
}

func (r record) newer(o record) bool {
	return r.Incarnation > o.Incarnation || r.Incarnation == o.Incarnation && r.Version > o.Version
}

// dead reports whether the last incarnation that was heard of is proven dead.
func (r record) dead() bool { return r.Dead > 0 && r.Dead >= r.Incarnation }

func (r record) merge(o record) (merged record, changed bool) {
	changed = o.newer(r) || o.Refused > r.Refused || o.Dead > r.Dead
	if o.newer(r) {
		r.Incarnation, r.Version, r.Terms, r.Needed = o.Incarnation, o.Version, o.Terms, o.Needed
	}
	if o.Dead > r.Dead {
		r.Dead, r.By = o.Dead, o.By
	}
	r.Refused = max(r.Refused, o.Refused)
	return r, changed
}

type records map[string]record

// table holds the records that are on disk. Each change takes a stamp, so that a peer is sent only
// what it has not acknowledged.
type table struct {
	disk    Disk
	id      uint64 // random, and kept on disk: a node that has lost its table is not the grantor that it was
	records records
	stamps  map[string]uint64
	stamp   uint64
}

type state struct {
	Format  int     `json:"format"`
	Records records `json:"records"`
	ID      uint64  `json:"id,omitempty"`
}

func (t *table) load(disk Disk) error {
	var saved state
	if _, err := disk.Load(stateFile, &saved); err != nil {
		return err
	}
	if saved.Format > stateFormat {
		return fmt.Errorf("%s has format %d, and this votefs knows only format %d; upgrade votefs", stateFile, saved.Format, stateFormat)
	}
	*t = table{disk: disk, id: cmp.Or(saved.ID, rand.Uint64()|1), records: records{}, stamps: map[string]uint64{}}
	t.apply(saved.Records)
	return nil
}

// put changes nothing unless the change is on disk.
func (t *table) put(changes records) error {
	next := maps.Clone(t.records)
	maps.Copy(next, changes)
	if err := t.disk.Save(stateFile, state{stateFormat, next, t.id}); err != nil {
		return err
	}
	t.apply(changes)
	return nil
}

func (t *table) apply(changes records) {
	t.stamp++
	for name, r := range changes {
		t.records[name], t.stamps[name] = r, t.stamp
	}
}

func (t *table) since(stamp uint64) records {
	changes := records{}
	for name, r := range t.records {
		if t.stamps[name] > stamp {
			changes[name] = r
		}
	}
	return changes
}

// store saves changes and has them passed on.
func (s *Service) store(changes records) error {
	err := s.table.put(changes)
	if err != nil && !s.self.diskFailing {
		s.log.Error("the boot service cannot save its state, and can prove nothing until it can", "error", err)
	}
	if s.self.diskFailing = err != nil; err == nil {
		s.wakeLinks()
	}
	return err
}

// learn merges records into the table.
func (s *Service) learn(heard records) error {
	changes, deaths := records{}, records{}
	for name, r := range heard {
		old := s.table.records[name]
		if name == s.config.Node {
			s.hearOfSelf(r)
		} else if merged, changed := old.merge(r); changed {
			if changes[name] = merged; merged.Dead > old.Dead && merged.dead() {
				deaths[name] = merged
			}
			// News of a node is a sign of life, and silence from before a pledge proves nothing by it.
			if l := s.links[name]; l != nil && r.newer(old) {
				l.failing = false
			}
		}
	}
	if len(changes) == 0 {
		return nil
	}
	if err := s.store(changes); err != nil {
		return err
	}
	for name, r := range deaths {
		if r.Needed || r.By != byHandover {
			s.log.Info("node is proven dead", "node", name, "incarnation", r.Dead, "proof", r.By)
		}
	}
	return nil
}

// prove records that a node is dead up to an incarnation that it is known to have begun.
func (s *Service) prove(name string, incarnation uint64, by Proof) error {
	return s.learn(records{name: {Incarnation: incarnation, Needed: s.table.records[name].Needed, Dead: incarnation, By: by}})
}
