package mounttest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestCoherence(t *testing.T) {
	t.Parallel()
	runScenarios(t,
		scenario{"MissingName", testMissingName},
		scenario{"HeldDescriptor", testHeldDescriptor},
		scenario{"SameSizeAndMtime", testSameSizeAndMtime},
		scenario{"ReadsNeverGoBack", testReadsNeverGoBack},
		scenario{"SharedMapping", testSharedMapping},
		scenario{"RemovedWhileOpen", testRemovedWhileOpen},
		scenario{"Listing", testListing},
		scenario{"WorkingDirectory", testWorkingDirectory},
	)
}

func testMissingName(t *testing.T, p pair) {
	// Each round has its own directory: the kernel caches nothing in one where names have just been recalled.
	for round := range repeats(30) {
		dir := p.join(fmt.Sprint(round))
		must(t, os.Mkdir(dir.a, 0o755))
		name := dir.join("name")
		_, err := os.Stat(name.a)
		wantErrno(t, "before it is created", err, syscall.ENOENT)
		write(t, name.b, "here")
		wantText(t, name.a, "here")
		must(t, os.Remove(name.b))
		_, err = os.Stat(name.a)
		wantErrno(t, "after it is removed", err, syscall.ENOENT)
	}
}

func testHeldDescriptor(t *testing.T, p pair) {
	for round := range 10 {
		file := p.join(fmt.Sprint(round))
		a, b := open(t, file.a, os.O_CREATE|os.O_RDWR), open(t, file.b, os.O_RDWR)
		for i, text := range []string{"one", "two", "longer", "sixsix", "x"} {
			writeAt(t, a, text, 0)
			must(t, a.Truncate(int64(len(text))))
			wantTextAt(t, b, 0, text)
			if (round+i)%3 == 0 {
				a, b = b, a
			}
		}
	}
}

func testSameSizeAndMtime(t *testing.T, p pair) {
	p = p.join("file")
	then := time.Unix(1e9, 0)
	writer := open(t, p.a, os.O_CREATE|os.O_WRONLY)
	reader := open(t, p.b, os.O_RDONLY)
	for round := range 12 {
		text := fmt.Sprintf("%4d", round)
		writeAt(t, writer, text, 0)
		must(t, os.Chtimes(p.a, then, then))
		switch round % 3 {
		case 0:
			wantText(t, p.b, text)
		case 1:
			must(t, reader.Chmod(0o600))
		}
		wantTextAt(t, reader, 0, text)
	}
}

// testReadsNeverGoBack races a reader with a writer: it must see whatever was finished before it began.
func testReadsNeverGoBack(t *testing.T, p pair) {
	rounds := int64(repeats(400))
	write(t, p.join("replaced").a, "0")
	write(t, p.join("grown").a, "")
	grown := [2]*os.File{open(t, p.join("grown").a, os.O_WRONLY), open(t, p.join("grown").b, os.O_RDONLY)}
	var finished atomic.Int64
	publish := func(dir string, round int64) error {
		_, err := grown[0].Write([]byte{1})
		return errors.Join(err,
			os.WriteFile(dir+"/new", fmt.Append(nil, round), 0o644), os.Rename(dir+"/new", dir+"/replaced"))
	}
	check := func(dir string, least int64) error {
		text, err := os.ReadFile(dir + "/replaced")
		if round, _ := strconv.ParseInt(string(text), 10, 64); err != nil || round < least || len(text) == 0 {
			return fmt.Errorf("read %q after round %d: %w", text, least, err)
		}
		if n, err := grown[1].ReadAt(make([]byte, rounds), 0); int64(n) < least {
			return fmt.Errorf("read %d bytes after round %d: %w", n, least, err)
		}
		return nil
	}
	p.both(t, func(host int, dir string) (err error) {
		for finished.Load() < rounds && err == nil {
			if host == 1 {
				err = check(dir, finished.Load())
			} else if err = publish(dir, finished.Load()+1); err == nil {
				finished.Add(1)
			}
		}
		finished.Store(rounds)
		return err
	})
}

func testSharedMapping(t *testing.T, p pair) {
	p = p.join("file")
	want := []byte(strings.Repeat(".", 100_000))
	write(t, p.a, string(want))
	held := open(t, p.b, os.O_RDONLY)
	mapping, err := unix.Mmap(int(open(t, p.a, os.O_RDWR).Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	defer func() { must(t, unix.Munmap(mapping)) }()
	for _, offset := range []int{0, 65_534, len(want) - 6} {
		copy(mapping[offset:], "mapped")
		copy(want[offset:], "mapped")
		must(t, unix.Msync(mapping, unix.MS_SYNC))
		wantTextAt(t, held, 0, string(want))
		wantText(t, p.b, string(want))
	}
}

func testRemovedWhileOpen(t *testing.T, p pair) {
	file, other := p.join("file"), p.join("other")
	for _, remove := range []func() error{
		func() error { return os.Remove(file.b) },
		func() error { return errors.Join(os.WriteFile(other.b, nil, 0o644), os.Rename(other.b, file.b)) },
	} {
		write(t, file.b, "old")
		f := open(t, file.a, os.O_RDWR)
		must(t, remove())
		wantTextAt(t, f, 0, "old")
		writeAt(t, f, "er", 3)
		must(t, f.Chmod(0o604))
		must(t, f.Sync())
		wantTextAt(t, f, 0, "older")
		var st syscall.Stat_t
		if must(t, syscall.Fstat(int(f.Fd()), &st)); st.Nlink != 0 || st.Size != 5 || st.Mode&0o777 != 0o604 {
			t.Errorf("fstat of the removed file: %+v", st)
		}
	}
	wantText(t, file.a, "")
}

func testListing(t *testing.T, p pair) {
	const survivors = 600
	name := func(dir string, i int, suffix string) string {
		return filepath.Join(dir, fmt.Sprintf("%04d%s", i, suffix))
	}
	for i := range survivors {
		write(t, name(p.b, i, ""), "")
		write(t, name(p.b, i, "-doomed"), "")
	}
	dir := open(t, p.a, os.O_RDONLY)
	seen := map[string]int{}
	for round := 0; ; round++ {
		names, err := dir.Readdirnames(10)
		if err == io.EOF {
			break
		}
		must(t, err)
		for _, name := range names {
			seen[name]++
		}
		// Names come and go both behind the listing and ahead of it.
		for _, i := range []int{2 * round, survivors - 1 - 2*round} {
			must(t, os.Remove(name(p.b, i, "-doomed")))
			write(t, name(p.b, (i+round)%survivors, fmt.Sprint("-new", round%2)), "")
		}
	}
	for i := range survivors {
		if count := seen[name("", i, "")]; count != 1 {
			t.Errorf("name %d was listed %d times", i, count)
		}
	}
}

// testWorkingDirectory checks that changes next to a directory do not detach it from the kernel's tree.
func testWorkingDirectory(t *testing.T, p pair) {
	script := fmt.Sprintf("mkdir -p d/e; cd d/e; touch %[1]s/c %[1]s/d/f %[1]s/d/e/g; chmod 700 %[1]s/d; env pwd -P", p.b)
	if got := sh(t, p.a, script); got != p.join("d/e").a {
		t.Errorf("the working directory is %s", got)
	}
}
