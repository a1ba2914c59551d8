package schema

import (
	"math/rand/v2"
	"testing"
)

func TestSetAgreesWithALockPerByte(t *testing.T) {
	const size, owners = 24, 2
	random := rand.New(rand.NewPCG(1, 0))
	var locks Locks
	var want [owners][size]LockKind
	for step := range 5000 {
		l := Lock{Owner: random.Uint64N(owners), Start: random.Uint64N(size), Kind: LockKind(random.IntN(3))}
		l.End = l.Start + random.Uint64N(size-l.Start)
		locks = locks.Set(l)
		for i := l.Start; i <= l.End; i++ {
			want[l.Owner][i] = l.Kind
		}

		var got [owners][size]LockKind
		for _, l := range locks {
			for i := l.Start; i <= l.End; i++ {
				got[l.Owner][i] += l.Kind
			}
		}
		if got != want {
			t.Fatalf("step %d: %v, want %v", step, got, want)
		}
		for _, l := range locks {
			if l.Start > 0 && got[l.Owner][l.Start-1] == l.Kind {
				t.Fatalf("step %d: neighbours were not merged: %+v", step, locks)
			}
		}
	}
}

func TestExcludes(t *testing.T) {
	held := Lock{Session: "a", Owner: 1, Start: 5, End: 9, Kind: Shared}
	for name, c := range map[string]struct {
		other Lock
		want  bool
	}{
		"writer":                {Lock{Session: "a", Owner: 2, Start: 9, End: 9, Kind: Exclusive}, true},
		"same number elsewhere": {Lock{Session: "b", Owner: 1, End: 5, Kind: Exclusive}, true},
		"own upgrade":           {Lock{Session: "a", Owner: 1, End: 9, Kind: Exclusive}, false},
		"reader":                {Lock{Session: "b", End: 9, Kind: Shared}, false},
		"neighbour":             {Lock{Session: "b", End: 4, Kind: Exclusive}, false},
		"flock":                 {Lock{Session: "b", End: 9, Kind: Exclusive, Flock: true}, false},
	} {
		if held.Excludes(c.other) != c.want || c.other.Excludes(held) != c.want {
			t.Errorf("%s: want %v", name, c.want)
		}
	}
}
