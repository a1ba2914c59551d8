// Package datadir guards a node's data directory: one process at a time, its
// owner only, and small documents that survive a crash intact.
package datadir

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"votefs/store/base/durable"
)

const (
	// A document's format is the level that a release must know to use the directory.
	firstFormat, newestFormat = 1, 2
	// incarnationFile is written first, so it also marks the directory as ours.
	incarnationFile = "incarnation.json"
	// lockTimeout covers a killed predecessor that has not finished exiting.
	lockTimeout = 2 * time.Second
)

// An incarnation is a generation, which counts the lost directories whose place this
// one has taken, and below that a run.
const (
	// MaxGeneration is the last generation that fits.
	MaxGeneration = 1<<10 - 1
	runBits       = 32
	clockOrigin   = 1_735_689_600 // the start of 2025
)

// Dir is a locked data directory.
type Dir struct {
	path        string
	file        *os.File
	incarnation uint64
	previous    uint64
}

type document struct {
	Format int             `json:"format"`
	Data   json.RawMessage `json:"data"`
}

// Initialised reports whether path was ever opened as a data directory. If that
// cannot be told it says yes, and leaves it to Open to name the obstacle.
func Initialised(path string) bool {
	_, err := os.Stat(filepath.Join(path, incarnationFile))
	return !errors.Is(err, fs.ErrNotExist)
}

// Open creates the directory if need be, locks it, and begins a new
// incarnation. It refuses, untouched, a directory that holds someone else's
// files or a document in a newer format.
func Open(path string) (*Dir, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	d := &Dir{path: path}
	if err = os.MkdirAll(path, 0o700); err == nil {
		d.file, err = os.Open(path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot use %s as the data directory (%w); choose another with --data", path, cause(err))
	}
	for _, step := range []func() error{d.lock, d.inspect, d.beginIncarnation} {
		if err := step(); err != nil {
			d.Close()
			return nil, err
		}
	}
	return d, nil
}

// Inspect locks a data directory in order to read it, and changes nothing there.
func Inspect(path string) (*Dir, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if !Initialised(path) {
		return nil, fmt.Errorf("%s is not a votefs data directory; name one with --data", path)
	}
	d := &Dir{path: path}
	if d.file, err = os.Open(path); err != nil {
		return nil, fmt.Errorf("cannot read the data directory %s (%w); run this as its owner or as root", path, cause(err))
	}
	if err := d.lock(); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Dir) lock() error {
	deadline := time.Now().Add(lockTimeout)
	for {
		err := unix.Flock(int(d.file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		switch {
		case err == nil:
			return nil
		case !errors.Is(err, unix.EWOULDBLOCK):
			return fmt.Errorf("cannot lock the data directory %s (%w); put it on a local disk with --data", d.path, err)
		case time.Now().After(deadline):
			return fmt.Errorf("the data directory %s is in use by another votefs; stop that one, or choose another directory with --data", d.path)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (d *Dir) inspect() error {
	entries, err := os.ReadDir(d.path)
	if err != nil {
		return err
	}
	ours := Initialised(d.path)
	for _, entry := range entries {
		switch name := entry.Name(); {
		case name == "lost+found" || name == incarnationFile+durable.TempSuffix:
		case !ours:
			return fmt.Errorf("%s is not empty and is not a votefs data directory; choose an empty or new one with --data", d.path)
		case strings.HasSuffix(name, ".json"):
			if _, err := d.Load(name, new(json.RawMessage)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *Dir) beginIncarnation() error {
	if err := d.file.Chmod(0o700); err != nil {
		return fmt.Errorf("cannot make the data directory %s private (%w); run votefs as its owner", d.path, cause(err))
	}
	found, err := d.Load(incarnationFile, &d.incarnation)
	if err != nil {
		return err
	}
	if found && (d.incarnation == 0 || d.incarnation >= (MaxGeneration+1)<<runBits-1) {
		return d.damaged(incarnationFile, errors.New("its number is out of range"))
	}
	if !found {
		// The directory may be new, and a crash must not take its name away.
		if parent, err := os.Open(filepath.Dir(d.path)); err == nil {
			if err := errors.Join(parent.Sync(), parent.Close()); err != nil {
				return err
			}
		}
	}
	d.previous = d.incarnation
	d.incarnation = max(d.incarnation+1, d.incarnation>>runBits<<runBits|clockFloor(time.Now()))
	return d.Save(incarnationFile, d.incarnation)
}

// clockFloor keeps a directory that was restored from an old image from using
// its incarnations again. It is only a hint, so an absurd clock is ignored.
func clockFloor(now time.Time) uint64 {
	if seconds := now.Unix() - clockOrigin; 0 < seconds && seconds < 1<<(runBits-1) {
		return uint64(seconds)
	}
	return 0
}

// Incarnation is higher than in any earlier run on this directory or, unless
// the clock has gone back, on a copy of it. It fits in 42 bits.
func (d *Dir) Incarnation() uint64 { return d.incarnation }

// PreviousIncarnation is that of the last process to have opened the directory, or 0.
func (d *Dir) PreviousIncarnation() uint64 { return d.previous }

// BeginGeneration puts the incarnation above all those of a name's earlier generations,
// whatever their clocks said. It must come before the incarnation is used.
func (d *Dir) BeginGeneration(generation uint64) error {
	if d.incarnation>>runBits >= generation {
		return nil
	}
	d.incarnation = generation<<runBits | d.incarnation&(1<<runBits-1)
	return d.Save(incarnationFile, d.incarnation)
}

// Path returns the absolute path of a file in the directory.
func (d *Dir) Path(elem ...string) string {
	return filepath.Join(append([]string{d.path}, elem...)...)
}

// Load reads the document called name into value, if there is one.
func (d *Dir) Load(name string, value any) (found bool, err error) {
	text, err := os.ReadFile(d.Path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	var doc document
	if err = json.Unmarshal(text, &doc); err == nil {
		if doc.Format > newestFormat {
			return false, fmt.Errorf("%s is of level %d, and this votefs knows none above %d; upgrade votefs on this machine, since a finished upgrade cannot be undone",
				d.Path(name), doc.Format, newestFormat)
		}
		err = json.Unmarshal(doc.Data, value)
	}
	if err != nil {
		return false, d.damaged(name, err)
	}
	return true, nil
}

func (d *Dir) damaged(name string, cause error) error {
	return fmt.Errorf("%s is damaged (%w); join again from a new data directory, with --replace", d.Path(name), cause)
}

// Save replaces the document called name, which ends in ".json". A crash leaves
// the old one or the new one; once Save returns, the new one. Saves of one name
// must not overlap.
func (d *Dir) Save(name string, value any) error { return d.SaveAs(name, firstFormat, value) }

// SaveAs is Save in a format. A release that does not know it refuses the whole directory.
func (d *Dir) SaveAs(name string, format int, value any) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	text, err := json.MarshalIndent(document{Format: format, Data: data}, "", "  ")
	if err != nil {
		return err
	}
	return durable.WriteFile(d.Path(name), append(text, '\n'))
}

// Remove durably removes the document called name, if there is one.
func (d *Dir) Remove(name string) error {
	if err := os.Remove(d.Path(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return d.file.Sync()
}

// Close releases the lock.
func (d *Dir) Close() { _ = d.file.Close() }

// cause drops the operation and path, which our messages already give.
func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
