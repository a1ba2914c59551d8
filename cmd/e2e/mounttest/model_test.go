package mounttest

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

var (
	modelSeeds = flag.Int("model.seeds", 3, "how many seeds TestAgreesWithALocalDirectory tries")
	modelSteps = flag.Int("model.steps", 2500, "how many operations it makes with each")
)

// TestAgreesWithALocalDirectory makes random calls on two mounts in turn, and the same calls on a local disk.
func TestAgreesWithALocalDirectory(t *testing.T) {
	t.Parallel()
	var scenarios []scenario
	for seed := range uint64(*modelSeeds) {
		scenarios = append(scenarios, scenario{fmt.Sprint("seed", seed), func(t *testing.T, p pair) { testModel(t, p, seed) }})
	}
	runScenarios(t, scenarios...)
}

// A side is a directory and the descriptors that are open in it.
type side struct {
	root string
	fds  [3]int
}

func newSide(t *testing.T, root string) *side {
	s := &side{root, [3]int{-1, -1, -1}}
	t.Cleanup(func() {
		for _, fd := range s.fds {
			_ = unix.Close(fd)
		}
	})
	return s
}

func testModel(t *testing.T, p pair, seed uint64) {
	local := t.TempDir()
	must(t, os.Chmod(local, 0o755))
	mounts := [2]*side{newSide(t, p.a), newSide(t, p.b)}
	models := [2]*side{newSide(t, local), newSide(t, local)}
	random := rand.New(rand.NewPCG(seed, 0))
	var history []string
	for step := range repeats(*modelSteps) {
		host, o := step%2, randomOperation(random)
		got, want := o.outcome(mounts[host]), o.outcome(models[host])
		history = append(history, fmt.Sprintf("%d on %c: %+v = %s", step, 'A'+host, o, got))
		if got != want {
			t.Fatalf("%s\nwant %s", strings.Join(history[max(0, step-40):], "\n"), want)
		}
	}
	want := describeTree(t, local)
	for _, root := range []string{p.a, p.b} {
		if got := describeTree(t, root); got != want {
			t.Errorf("%s holds\n%s\nwant\n%s", root, got, want)
		}
	}
}

type operation struct {
	kind, path, other  string
	slot, choice, size int
	offset             int64
}

var operationKinds = strings.Fields(`mkdir mkdir rmdir unlink rename rename rename link symlink open open open open
	write write write write read read read read fstat ftruncate punch truncate readfile stat stat list chmod chown
	utimes setxattr removexattr`)

func randomOperation(random *rand.Rand) operation {
	path := func() string {
		parts := make([]string, 1+random.IntN(2)*random.IntN(3))
		for i := range parts {
			parts[i] = string(rune('a' + random.IntN(5)))
		}
		return filepath.Join(parts...)
	}
	scales := []int{10, 5000, 200_000}
	return operation{
		kind: operationKinds[random.IntN(len(operationKinds))], path: path(), other: path(),
		slot: random.IntN(3), choice: random.IntN(60),
		size: 1 + random.IntN(scales[random.IntN(3)]), offset: int64(random.IntN(scales[random.IntN(3)])),
	}
}

func (o operation) outcome(s *side) string {
	result, err := o.onPath(s)
	if errors.Is(err, errNotAPathOperation) {
		result, err = o.onDescriptor(s)
	}
	var errno syscall.Errno
	if errors.As(err, &errno) {
		return unix.ErrnoName(errno)
	}
	return fmt.Sprint(result, err)
}

var errNotAPathOperation = errors.New("not an operation on a path")

func (o operation) onPath(s *side) (any, error) {
	path, other := filepath.Join(s.root, o.path), filepath.Join(s.root, o.other)
	attribute := fmt.Sprint("user.", o.slot)
	switch o.kind {
	case "mkdir":
		return nil, unix.Mkdir(path, 0o755)
	case "rmdir":
		return nil, unix.Rmdir(path)
	case "unlink":
		return nil, unix.Unlink(path)
	case "rename":
		flags := []uint{0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[o.choice%4]
		return nil, unix.Renameat2(unix.AT_FDCWD, path, unix.AT_FDCWD, other, flags)
	case "link":
		return nil, unix.Link(path, other)
	case "symlink":
		return nil, unix.Symlink(o.other, path)
	case "truncate":
		return nil, unix.Truncate(path, o.offset)
	case "readfile":
		data, err := os.ReadFile(path)
		return digest(data), err
	case "stat":
		return describe(path)
	case "list":
		return listNames(filepath.Dir(path))
	case "chmod":
		return nil, unix.Chmod(path, uint32(o.size)&0o7777)
	case "chown":
		return nil, unix.Lchown(path, o.slot, o.choice)
	case "utimes":
		// Always the same time, so that only the data tells versions of a file apart.
		return nil, unix.UtimesNano(path, []unix.Timespec{{Sec: 1}, {Sec: 2, Nsec: 3}})
	case "setxattr":
		return nil, unix.Setxattr(path, attribute, fmt.Append(nil, o.size), o.choice%3)
	case "removexattr":
		return nil, unix.Removexattr(path, attribute)
	}
	return nil, errNotAPathOperation
}

func (o operation) onDescriptor(s *side) (any, error) {
	fd := s.fds[o.slot]
	switch o.kind {
	case "open":
		flags := []int{0, unix.O_CREAT, unix.O_CREAT, unix.O_CREAT | unix.O_EXCL, unix.O_CREAT | unix.O_TRUNC, unix.O_APPEND}[o.choice%6]
		opened, err := unix.Open(filepath.Join(s.root, o.path), unix.O_RDWR|unix.O_CLOEXEC|flags, 0o644)
		if err == nil {
			_ = unix.Close(fd)
			s.fds[o.slot] = opened
		}
		return nil, err
	case "write":
		data := make([]byte, o.size)
		_, _ = rand.NewChaCha8([32]byte{byte(o.choice), byte(o.size)}).Read(data)
		return unix.Pwrite(fd, data, o.offset)
	case "read":
		data := make([]byte, o.size)
		n, err := unix.Pread(fd, data, o.offset)
		return digest(data[:max(n, 0)]), err
	case "fstat":
		var st unix.Stat_t
		err := unix.Fstat(fd, &st)
		return describeStat(&st), err
	case "ftruncate":
		return nil, unix.Ftruncate(fd, o.offset)
	}
	return nil, unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, o.offset, int64(o.size))
}

func digest(data []byte) string { return fmt.Sprintf("%d:%.6x", len(data), sha256.Sum256(data)) }

func listNames(dir string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		names = append(names, fs.FormatDirEntry(entry))
	}
	return names, err
}

func describeStat(st *unix.Stat_t) string {
	text := fmt.Sprintf("mode %o owner %d:%d", st.Mode, st.Uid, st.Gid)
	// Filesystems differ over the sizes and links of directories.
	if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		text += fmt.Sprintf(" size %d links %d", st.Size, st.Nlink)
	}
	return text
}

func describe(path string) (string, error) {
	var st unix.Stat_t
	if err := unix.Lstat(path, &st); err != nil {
		return "", err
	}
	target, _ := os.Readlink(path)
	buffer := make([]byte, 256)
	n, err := unix.Llistxattr(path, buffer)
	if err != nil {
		return "", err
	}
	text := describeStat(&st) + " " + target
	for _, name := range slices.Sorted(strings.SplitSeq(string(buffer[:n]), "\x00")) {
		if strings.HasPrefix(name, "user.") {
			if n, err = unix.Lgetxattr(path, name, buffer); err != nil {
				return "", err
			}
			text += fmt.Sprintf(" %s=%s", name, buffer[:n])
		}
	}
	return text, nil
}

func describeTree(t *testing.T, root string) string {
	t.Helper()
	var text strings.Builder
	must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		must(t, err)
		description, err := describe(path)
		if entry.Type().IsRegular() {
			description += " " + digest([]byte(read(t, path)))
		}
		fmt.Fprintln(&text, path[len(root):], description)
		return err
	}))
	return text.String()
}
