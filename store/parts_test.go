package store

import (
	"testing"

	"votefs/store/record"
)

// emptyDisk has no key.
type emptyDisk struct{ Disk }

func (emptyDisk) Has(string) (bool, error) { return false, nil }

func TestAPayloadIsWantedWhileItIsNamedAndAbsent(t *testing.T) {
	buffer := &writeBuffer{disk: emptyDisk{}, dirty: map[string]pendingWrite{}}
	p := &payloadSet{buffer: buffer, prefix: &record.Prefix{}, carried: map[string]int{}}
	owner := &record.Entry{Key: "k", Payloads: []*record.Ref{{Id: "p"}}}
	want := func(when string, wanted uint64, present bool) {
		t.Helper()
		if has := buffer.exists(payloadSpace + "p"); p.prefix.Wanted != wanted || has != present {
			t.Fatalf("%s, %d are wanted, and present is %v", when, p.prefix.Wanted, has)
		}
	}
	p.transfer(nil, owner)
	want("once it is named", 1, false)
	p.keep("p", []byte("data"))
	want("once it has come", 0, true)
	intent := &record.Batch{Fresh: []*record.Owned{{Owner: "k", Ref: owner.Payloads[0]}}}
	p.carry(intent)
	p.transfer(owner, nil)
	p.settle()
	want("while an intent brings it", 0, true)
	p.uncarry(intent.Fresh[0])
	p.transfer(owner, nil)
	p.settle()
	want("with neither owner nor intent", 0, false)
}
