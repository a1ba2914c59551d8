package session

import (
	"fmt"
	"testing"

	"votefs/store/base/span"
)

func TestReadingAheadFollowsItsUse(t *testing.T) {
	var a readAhead
	settle := func(runsPerFill func(entries int) int) (entries int) {
		for range 10 * aheadFills {
			entries = a.next()
			a.runs += runsPerFill(entries)
		}
		return entries
	}
	// A scattered stat misses twice, for the name and for the inode.
	if got := settle(func(int) int { return a.fills % 2 }); got != minAhead {
		t.Errorf("scattered lookups read %d entries", got)
	}
	if got := settle(func(entries int) int { return entries / 2 }); got != maxAhead {
		t.Errorf("lookups in order read %d entries", got)
	}
}

func TestOnlyReadingNewKeysIsWalking(t *testing.T) {
	roams := func(nth func(i int) lock) (walking bool) {
		var ls lockCache
		for i := range 2 * walkAfter {
			locks := []lock{nth(i)}
			walking = ls.isWalking(locks)
			ls.touch(0, locks)
		}
		return walking
	}
	if !roams(func(i int) lock { return lock{need: span.Key(fmt.Sprint(i))} }) {
		t.Error("reading new keys is not walking")
	}
	if roams(func(int) lock { return lock{need: span.Key("contended")} }) {
		t.Error("reading one key again and again is walking the container")
	}
	if roams(func(i int) lock { return lock{need: span.Key(fmt.Sprint(i)), write: true} }) {
		t.Error("writing is walking the container")
	}
}
