package coordinator

import (
	"fmt"
	"testing"

	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/record"
)

func TestAPageOfChangesEndsWhereTheShortestAnswerDoes(t *testing.T) {
	d := newDirectory(t, 3, 2, 2)
	facts := &record.Facts{}
	for i := range 5 {
		facts.Entries = append(facts.Entries, &record.Entry{Key: fmt.Sprint("k", i), Version: 1, Value: make([]byte, 1<<20)})
	}
	d.must(d.stores["A"].Merge(facts))
	for _, first := range []string{"A", "B"} { // a reader asks its own node first
		_, point, via := d.reader("AB")
		reader, found := suite.NewReader(wire.LocalNode{Name: first, Transport: via}), map[string]bool{}
		for from := record.Low; from <= record.High; {
			pages, next, err := reader.Changes(t.Context(), point, 0, from)
			d.must(err)
			for _, page := range pages {
				for _, e := range page.Entries {
					found[e.Key] = true
				}
			}
			from = next
		}
		if len(found) != len(facts.Entries) {
			t.Errorf("with %s answering first, the changes are %v", first, found)
		}
	}
}
