package journal

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"votefs/store/record"
)

// sample returns a journal that has a checkpoint and then three records of one block, over older ones.
func sample(t testing.TB) []byte {
	path := filepath.Join(t.TempDir(), "journal")
	if err := Create(path); err != nil {
		t.Fatal(err)
	}
	j, _, err := Open(path)
	for i := 1; i <= 8 && err == nil; i++ {
		if err = j.Append([]record.Write{{Key: "key", Value: []byte{byte(i)}}}); i == 5 && err == nil {
			err = j.Checkpoint(5, []byte("root"))
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(path)
	if err := errors.Join(err, j.Verify(), j.Close()); err != nil {
		t.Fatal(err)
	}
	return data
}

func TestOnlyTheLastRecordMayBeTorn(t *testing.T) {
	const damaged = -1
	for name, c := range map[string]struct {
		blocks  []int
		records int
	}{
		"nothing":          {nil, 3},
		"one head":         {[]int{0}, 3},
		"the other":        {[]int{1}, 3},
		"both heads":       {[]int{0, 1}, damaged},
		"the first record": {[]int{2}, damaged},
		"the second":       {[]int{3}, damaged},
		"the last":         {[]int{4}, 2},
		"an old one":       {[]int{5}, 3},
	} {
		data := sample(t)
		for _, block := range c.blocks {
			data[block*blockBytes+frameBytes+1] ^= 1
		}
		contents, err := new(Journal).replay(data)
		if c.records == damaged != errors.Is(err, record.ErrCorrupt) || c.records != damaged &&
			(len(contents.Records) != c.records || string(contents.Checkpoint) != "root" || contents.Records[0][0].Value[0] != 6) {
			t.Errorf("with %s flipped, got %v, %v", name, contents, err)
		}
	}
	if _, err := new(Journal).replay(sample(t)[:3*blockBytes]); !errors.Is(err, record.ErrCorrupt) {
		t.Errorf("cut short, got %v", err)
	}
}

// Nothing syncs after a write, and direct I/O alone leaves it in the device's cache.
func TestEveryWriteIsSynchronous(t *testing.T) {
	path := filepath.Join(t.TempDir(), "journal")
	if err := Create(path); err != nil {
		t.Fatal(err)
	}
	j, _, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	flags, err := unix.FcntlInt(j.file.Fd(), unix.F_GETFL, 0)
	if err := errors.Join(err, j.Close()); err != nil || flags&unix.O_DSYNC == 0 {
		t.Errorf("the journal is open with flags %#o: %v", flags, err)
	}
}

func TestANewerFormatIsNotTakenForDamage(t *testing.T) {
	data := sample(t)
	_, body, _ := unframe(data, 0, 0)
	body[len(magic)]++
	frame(data[:frameBytes+len(body)], 0, 0)
	if _, err := new(Journal).replay(data); err == nil || errors.Is(err, record.ErrCorrupt) || !strings.Contains(err.Error(), "use a newer votefs") {
		t.Errorf("got %v", err)
	}
}

func FuzzJournal(f *testing.F) {
	data := sample(f)
	f.Add([]byte(magic+"\x01\x01\x00\x01r"), []byte("\x01a\x01b"))
	f.Fuzz(func(t *testing.T, head, body []byte) {
		// Checksums are put right, or nothing behind them would be reached.
		clear(data[:4*blockBytes])
		frame(data[:frameBytes+copy(data[frameBytes:blockBytes], head)], 0, 0)
		at := data[firstRecord : firstRecord+blockBytes]
		frame(at[:frameBytes+copy(at[frameBytes:], body)], 0, 1)
		contents, err := new(Journal).replay(data)
		if err == nil && !bytes.HasPrefix(head, []byte(magic)) {
			t.Fatalf("read %v from something that is no journal", contents)
		}
	})
}
