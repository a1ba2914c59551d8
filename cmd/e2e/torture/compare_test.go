package torture

import (
	"errors"
	"strings"
	"testing"

	"votefs/store"
	"votefs/store/record"
)

func TestComparingStores(t *testing.T) {
	rules := &record.Rules{Members: []*record.Member{{Node: "a"}, {Node: "b"}, {Node: "witness", Witness: true}}}
	holding := func(version, lastGap uint64, entries ...*record.Entry) contents {
		return contents{
			state:   store.State{Complete: version, Point: &record.Point{Version: version, Rules: rules}},
			entries: append(entries, &record.Entry{Key: record.High, Gap: lastGap}),
		}
	}
	x, y := &record.Entry{Key: "x", Version: 3, Value: []byte("1")}, &record.Entry{Key: "y", Version: 9}
	whole, dataless := holding(9, 4, x, y), holding(9, 4, x, y)
	dataless.lacking = errors.New("lacks a payload")
	for name, c := range map[string]struct {
		b         contents
		complaint string
	}{
		"the same":              {whole, ""},
		"one commit behind":     {holding(8, 4, x), ""},
		"too far behind":        {holding(7, 4, x), "complete through version 7"},
		"no store":              {contents{}, "complete through version 0"},
		"a missing entry":       {holding(9, 4, x), `at "y"`},
		"behind, and with less": {holding(8, 4), `at "x"`},
		"a leftover":            {holding(9, 4, x, y, &record.Entry{Key: "z", Version: 1}), `at "z"`},
		"another value":         {holding(9, 4, &record.Entry{Key: "x", Version: 3}, y), `at "x"`},
		"another gap":           {holding(9, 2, x, y), ""},
		"a missing payload":     {dataless, "lacks a payload"},
	} {
		err := compare(map[string]contents{"a": whole, "b": c.b, "witness": dataless}, 8)
		if (err == nil) != (c.complaint == "") || err != nil && !strings.Contains(err.Error(), c.complaint) {
			t.Errorf("%s: got %v, want %q", name, err, c.complaint)
		}
	}
}
