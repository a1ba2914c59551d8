package shm

import (
	"os"
	"slices"
	"testing"
)

func create(t *testing.T) *os.File {
	file, err := Create()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = file.Close() })
	return file
}

func open(t *testing.T, file *os.File) *Region {
	r, err := Open(file)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestASuccessorInheritsWhatWasNotFreed(t *testing.T) {
	file := create(t)
	inherited := func() []int { return slices.Sorted(slices.Values(NewTable[int](open(t, file), Locks).Inherited())) }
	first := NewTable[int](open(t, file), Locks)
	var group []Slot
	first.Put(1)
	first.Free(first.Put(2))
	first.Replace(&group, 3, 4)
	first.Replace(&group, 5)
	NewTable[int](open(t, file), Handles).Put(6)

	second := NewTable[int](open(t, file), Locks)
	second.Put(7)
	if got := inherited(); !slices.Equal(got, []int{1, 5, 7}) {
		t.Errorf("before the second drops what it inherited, a third finds %v", got)
	}
	second.DropInherited()
	if got := inherited(); !slices.Equal(got, []int{7}) {
		t.Errorf("afterwards it finds %v", got)
	}
}

func TestARecordCanBeHadOnce(t *testing.T) {
	file := create(t)
	if err := open(t, file).LeaveRecord([]byte("state")); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"state", ""} {
		if got, err := open(t, file).TakeRecord(); err != nil || string(got) != want {
			t.Errorf("got %q, %v, want %q", got, err, want)
		}
	}
}

func TestARegionThatOverflowedOrIsNewerIsRefused(t *testing.T) {
	file := create(t)
	table := NewTable[[areaBytes / 2]byte](open(t, file), Locks)
	table.take()
	if table.Put([areaBytes / 2]byte{}) != 0 {
		t.Fatal("a second value found room")
	}
	if _, err := Open(file); err == nil {
		t.Error("a region that lacks a value was opened")
	}
	file = create(t)
	open(t, file).header.version++
	if _, err := Open(file); err == nil {
		t.Error("a region of a later version was opened")
	}
}
