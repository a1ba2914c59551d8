package schema

import (
	"bytes"
	"testing"
)

// user::rwx user:7:rw- group::r-- mask::rw- other::--x
var sampleACL = ACL{
	2, 0, 0, 0,
	tagOwner, 0, 7, 0, 255, 255, 255, 255,
	2, 0, 6, 0, 7, 0, 0, 0,
	tagGroup, 0, 4, 0, 255, 255, 255, 255,
	tagMask, 0, 6, 0, 255, 255, 255, 255,
	tagOther, 0, 1, 0, 255, 255, 255, 255,
}

func TestTheMaskStandsForTheGroupClass(t *testing.T) {
	if mode := sampleACL.Mode(); mode != 0o761 || sampleACL.Minimal() {
		t.Errorf("mode %o, minimal %v", mode, sampleACL.Minimal())
	}
	want := bytes.Clone(sampleACL)
	want[6], want[30], want[38] = 4, 1, 0
	if got := sampleACL.WithMode(0o410); !bytes.Equal(got, want) {
		t.Errorf("chmod gave %v, want %v", got, want)
	}
}

func TestMalformedACLsAreRefused(t *testing.T) {
	for _, value := range [][]byte{nil, sampleACL[:4], sampleACL[:36], sampleACL[:43], sampleACL[8:]} {
		if _, err := ParseACL(value); err == nil {
			t.Errorf("%v was accepted", value)
		}
	}
}
