package session

import (
	"strconv"
	"testing"

	"votefs/store/base/span"
)

func TestLocksNarrowWhileNewKeysNeedRequests(t *testing.T) {
	var ls lockCache
	lookUpAndCreate := func(prefix string) {
		for i := range maxScatter {
			key := span.Key(prefix + strconv.Itoa(i))
			ls.noteExpected(key)
			ls.write.Add(key)
			ls.noteExpected(key)
		}
	}
	if lookUpAndCreate("a"); !ls.scattered() {
		t.Error("every key needed a request, and the locks are still wide")
	}
	ls.write.Add(span.Range{Lo: "b", Hi: "c"})
	if lookUpAndCreate("b"); ls.scattered() {
		t.Error("no key needed a request, and the locks are still narrow")
	}
}
