// Package kernelcache keeps track of the names, attributes and pages that the kernel has cached from a mount, decides
// how long it may trust each, and takes them back before another mount changes them.
//
// Name, Renamed, Attrs and Open must be called while the lock on what they describe cannot be recalled.
package kernelcache

import (
	"sync"
	"time"

	"github.com/tidwall/btree"
)

const (
	maxTimeout = time.Second
	// outwaitedTimeout is for a name that cannot be expired, whose recall must wait for it to time out.
	outwaitedTimeout = 200 * time.Millisecond
	// slack covers the kernel's coarse clock, and that it starts a timeout only when it reads the reply.
	slack = 25 * time.Millisecond
	// generationSpan keeps a grant well past its timeout, in case the kernel was slow to read the reply.
	generationSpan = 2 * maxTimeout
	// maxGrants bounds each index of a generation. Beyond it the kernel is told to cache nothing.
	maxGrants = 1 << 17
)

// Notifier makes the kernel forget.
type Notifier interface {
	// ForgetAttrs never blocks. It reports false if the kernel does not know the inode.
	ForgetAttrs(ino uint64) bool
	// Knows reports whether the kernel has an inode. It never blocks.
	Knows(ino uint64) bool
	// ForgetNames takes up to 128 at a time. It blocks while any call holds the kernel's lock on one of their directories.
	ForgetNames(names ...Name)
	// AwaitLock blocks while any call holds the kernel's lock on an inode. It first gives started the stat file, under
	// /proc, of the thread that waits.
	AwaitLock(ino uint64, started func(statPath string))
	// ForgetPages drops so many bytes from offset, or all if that is 0. It blocks while any read or write holds one
	// of those pages.
	ForgetPages(ino, offset, length uint64)
	Features() Features
}

// Name is a name that the kernel is to drop, which detaches every mount on it or below it. With ExpireOnly it is only
// looked up again at its next use.
type Name struct {
	Dir        uint64
	Name       string
	ExpireOnly bool
}

const maxNames = 128

// Deadline is when the kernel must stop trusting something, on the monotonic clock. Zero means at once.
type Deadline time.Duration

var origin = time.Now()

// century keeps the zero Deadline in the past on a simulated clock, which begins before origin.
const century = 100 * 365 * 24 * time.Hour

func now() Deadline { return Deadline(century + time.Since(origin)) }

func (d Deadline) add(more time.Duration) Deadline { return d + Deadline(more) }

// after returns d, or the least deadline that is later than those of two earlier grants. That is how a recall, which
// lists grants and later removes them, tells that one has been made again meanwhile.
func (d Deadline) after(young, old Deadline) Deadline { return max(d, young+1, old+1) }

// Left returns the timeout to put in a reply that is sent now.
func (d Deadline) Left() time.Duration { return max(0, time.Duration(d-now())) }

// A generation holds what was granted during one generationSpan, so that expiry costs nothing per entry.
type generation struct {
	start     Deadline
	names     btree.Map[string, nameGrant]
	attrs     btree.Map[uint64, Deadline]
	contended map[uint64]bool // directories from which names were recalled
}

// Tracker mirrors one mount's kernel caches.
type Tracker struct {
	notifier Notifier

	// mu guards the rest, and each inodeState. It is taken inside transactions, and a notification can wait for one,
	// so the notifier is never called under it.
	mu          sync.Mutex
	generations [2]*generation // the current one first
	inodes      map[uint64]*inodeState
	named       map[string]uint64 // the inode that the kernel has under each name
	creating    map[uint64]uint64 // new files whose reply the kernel may not have read yet, and their directories
}

// NewTracker returns the Cache of a kernel that knows nothing yet.
func NewTracker(n Notifier) *Tracker {
	return &Tracker{
		notifier:    n,
		generations: [2]*generation{{start: now()}, {}},
		inodes:      map[uint64]*inodeState{},
		named:       map[string]uint64{},
		creating:    map[uint64]uint64{},
	}
}

func (c *Tracker) current(at Deadline) *generation {
	if age := time.Duration(at - c.generations[0].start); age > 2*generationSpan {
		c.generations = [2]*generation{{start: at}, {}}
	} else if age > generationSpan {
		c.generations = [2]*generation{{start: at}, c.generations[0]}
	}
	return c.generations[0]
}
