package kernelcache

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"votefs/fs/schema"
	"votefs/store/base/span"
)

const (
	dir, file = 5, 6
	lease     = time.Minute
)

var attrs = Attrs{Mode: 0o100644, Size: 1, DataVersion: 1}

// A fakeKernel records notifications.
type fakeKernel struct {
	mu        sync.Mutex
	heard     []string
	old       bool
	unknown   int           // how many more times it will not know an inode
	dirLocked chan struct{} // if not nil, names block until it is closed
}

func (k *fakeKernel) hear(what ...any) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.heard = append(k.heard, fmt.Sprint(what...))
}

func (k *fakeKernel) ForgetPages(ino, _, _ uint64) { k.hear("pages ", ino) }

func (k *fakeKernel) ForgetAttrs(ino uint64) bool {
	if k.unknown--; k.unknown >= 0 {
		return false
	}
	k.hear("attrs ", ino)
	return true
}

func (k *fakeKernel) Knows(uint64) bool { return false }

func (k *fakeKernel) Features() Features { return Features{ExpireOnly: !k.old} }

func (k *fakeKernel) AwaitLock(uint64, func(string)) {}

func (k *fakeKernel) ForgetNames(names ...Name) {
	for _, n := range names {
		if !n.ExpireOnly {
			k.hear("drop ", n.Name)
			continue
		}
		if k.dirLocked != nil {
			<-k.dirLocked
		}
		k.hear("name ", n.Name)
	}
}

func (k *fakeKernel) expect(t *testing.T, want ...string) {
	t.Helper()
	k.mu.Lock()
	defer k.mu.Unlock()
	if !slices.Equal(k.heard, want) {
		t.Errorf("the kernel heard %q, want %q", k.heard, want)
	}
	k.heard = nil
}

func withCache(t *testing.T, test func(*testing.T, *Tracker, *fakeKernel)) {
	synctest.Test(t, func(t *testing.T) {
		origin = time.Now()
		k := &fakeKernel{}
		test(t, NewTracker(k), k)
	})
}

func timed(work func()) time.Duration {
	start := time.Now()
	work()
	return time.Since(start)
}

func TestTimeoutsEndBeforeTheLease(t *testing.T) {
	withCache(t, func(t *testing.T, c *Tracker, _ *fakeKernel) {
		for _, lease := range []time.Duration{0, 300 * time.Millisecond, time.Hour} {
			want := max(0, min(time.Second, lease-slack))
			name, attrs := c.Name(schema.NameKey(dir, "a"), file, lease), c.Attrs(file, attrs, Lookup, lease)
			if name.Left() != want || attrs.Left() != want {
				t.Errorf("lease %v: timeouts %v and %v, want %v", lease, name.Left(), attrs.Left(), want)
			}
		}
	})
}

func TestRecallNotifiesOnlyWhatWasGranted(t *testing.T) {
	withCache(t, func(t *testing.T, c *Tracker, k *fakeKernel) {
		c.Name(schema.NameKey(dir, "a"), file, lease)
		c.Name(schema.NameKey(dir, "b"), file, lease)
		c.Attrs(dir, attrs, Lookup, lease)
		c.Attrs(file, attrs, Lookup, lease)
		c.Recall(span.Key(schema.NameKey(dir, "a")))
		k.expect(t, "name a")
		c.Recall(schema.Body(file))
		k.expect(t, "attrs 6")
		c.Recall(schema.Everything)
		k.expect(t, "attrs 5", "name b")
		c.Recall(schema.Everything)
		k.expect(t)
	})
}

func TestWhatWasRecalledGoesUncachedForAWhile(t *testing.T) {
	withCache(t, func(t *testing.T, c *Tracker, _ *fakeKernel) {
		cached := func() (name, attributes bool) {
			return c.Name(schema.NameKey(dir, "b"), file, lease) != 0, c.Attrs(file, attrs, Getattr, lease) != 0
		}
		cached()
		c.Recall(span.Key(schema.NameKey(dir, "a")))
		c.Recall(schema.Body(file))
		if name, attributes := cached(); name || attributes {
			t.Errorf("cached just after a recall: name %v, attributes %v", name, attributes)
		}
		time.Sleep(3 * generationSpan)
		if name, attributes := cached(); !name || !attributes {
			t.Errorf("cached long after a recall: name %v, attributes %v", name, attributes)
		}
	})
}

func TestABlockedNotificationIsWaitedOut(t *testing.T) {
	withCache(t, func(t *testing.T, c *Tracker, k *fakeKernel) {
		k.dirLocked = make(chan struct{})
		defer close(k.dirLocked)
		c.Name(schema.NameKey(dir, "a"), file, lease)
		go c.Recall(schema.Names(dir))
		synctest.Wait()
		if took := timed(func() { c.Recall(schema.Everything) }); took != maxTimeout+slack {
			t.Errorf("the overlapping recall took %v", took)
		}
	})
}

func TestAKernelThatCannotExpireANameIsWaitedOut(t *testing.T) {
	withCache(t, func(t *testing.T, c *Tracker, k *fakeKernel) {
		k.old = true
		c.Name(schema.NameKey(dir, "absent"), 0, lease)
		c.Name(schema.NameKey(dir, "present"), file, lease)
		if took := timed(func() { c.Recall(schema.Names(dir)) }); took != outwaitedTimeout+slack {
			t.Errorf("the recall took %v", took)
		}
		k.expect(t, "drop absent", "drop "+noName)
	})
}

func TestARevalidatedNameIsExpiredAgainOnceTheReplyHasBeenRead(t *testing.T) {
	withCache(t, func(t *testing.T, c *Tracker, k *fakeKernel) {
		for range 2 {
			c.Attrs(file, attrs, Lookup, lease)
			c.Name(schema.NameKey(dir, "a"), file, lease)
		}
		if took := timed(func() { c.Recall(schema.Names(dir)) }); took != slack {
			t.Errorf("the recall took %v", took)
		}
		k.expect(t, "name a", "name a")
		time.Sleep(time.Second)
		k.expect(t, "name a")
	})
}

func TestOnlyKernelsBefore61AreUntested(t *testing.T) {
	for minor, want := range map[uint32][2]bool{34: {true, false}, 37: {false, false}, 38: {false, true}} {
		if f := FeaturesOf(minor); [2]bool{f.Untested != "", f.ExpireOnly} != want {
			t.Errorf("FUSE 7.%d has %+v", minor, f)
		}
	}
}

func TestARenamedNameIsRecalledWhereItWent(t *testing.T) {
	withCache(t, func(t *testing.T, c *Tracker, k *fakeKernel) {
		from, to := schema.NameKey(dir, "from"), schema.NameKey(dir+9, "to")
		c.Name(from, file, lease)
		c.Renamed(from, to, file)
		c.Recall(span.Key(to))
		k.expect(t, "name to")
	})
}

func TestRecallOutwaitsRepliesOnTheirWay(t *testing.T) {
	withCache(t, func(t *testing.T, c *Tracker, k *fakeKernel) {
		c.Attrs(file, attrs, Lookup, lease)
		k.unknown = 3
		c.Recall(schema.Body(file))
		k.expect(t, "attrs 6")

		c.Attrs(file+1, attrs, Create, lease)
		c.Creating(file+1, dir)
		c.Recall(schema.Body(file + 1))
		k.expect(t, "drop "+noName, "attrs 7")

		c.Attrs(file+2, attrs, Lookup, lease)
		c.Forget(file+2, 1)
		k.unknown = 1000
		if took := timed(func() { c.Recall(schema.Body(file + 2)) }); took != 0 {
			t.Errorf("waited %v for a forgotten inode", took)
		}
		if c.Attrs(file+3, attrs, Link, lease) != 0 || c.Attrs(file+3, attrs, Setattr, lease) != 0 {
			t.Error("a reply that a notification cannot overrule may be cached")
		}
	})
}

func TestPagesAreDroppedWhenTheKernelCannotTell(t *testing.T) {
	withCache(t, func(t *testing.T, c *Tracker, k *fakeKernel) {
		a := attrs
		read := func(want ...string) {
			t.Helper()
			c.Attrs(file, a, Getattr, lease)
			if err := c.BeforeRead(t.Context(), file, time.Second); err != nil {
				t.Error(err)
			}
			k.expect(t, want...)
		}
		c.Attrs(file, a, Lookup, lease)
		c.Open(file, a.DataVersion)
		if !c.Open(file, a.DataVersion) {
			t.Error("current pages were dropped at open")
		}

		a.DataVersion++
		a.Mtime.Sec++
		read()

		a.DataVersion++
		read("pages 6")
		read()

		a.DataVersion++
		a.Mtime.Sec++
		c.Attrs(file, a, Setattr, lease)
		read("pages 6")

		if c.Open(file, a.DataVersion+1) {
			t.Error("old pages were kept at open")
		}
	})
}

func TestANewACLForcesAGetattr(t *testing.T) {
	withCache(t, func(t *testing.T, c *Tracker, _ *fakeKernel) {
		a := attrs
		c.Attrs(file, a, Lookup, lease)
		a.ACLChanges++
		for i, reply := range []Reply{Lookup, Lookup, Getattr, Lookup} {
			if cached := c.Attrs(file, a, reply, lease) != 0; cached != (i >= 2) {
				t.Errorf("reply %d: cached %v", i, cached)
			}
		}
	})
}

// A call may go ahead of a recall that is stuck. Under the same lease, its grant ends no later than the one being recalled.
func TestWhatIsGrantedDuringARecallIsLeftForTheNext(t *testing.T) {
	from, to := schema.NameKey(dir+2, "from"), schema.NameKey(dir, "to")
	for _, age := range []time.Duration{0, generationSpan - uncachedFor/2} { // within one generation, and across two
		withCache(t, func(t *testing.T, c *Tracker, k *fakeKernel) {
			time.Sleep(age)
			leaseEnd := time.Now().Add(maxTimeout)
			c.Name(from, file, time.Until(leaseEnd))
			c.Name(to, 0, time.Until(leaseEnd))
			c.Attrs(file, attrs, Getattr, time.Until(leaseEnd))
			k.dirLocked = make(chan struct{})
			keys := schema.Inodes(dir, file+1)
			go c.Recall(keys)
			time.Sleep(uncachedFor)
			if c.Attrs(file, attrs, Getattr, time.Until(leaseEnd)) == 0 {
				t.Fatal("the attributes were not granted again")
			}
			c.Renamed(from, to, file)
			close(k.dirLocked)
			synctest.Wait()
			k.expect(t, "attrs 6", "name to")
			c.Recall(keys)
			if !slices.Contains(k.heard, "attrs 6") || !slices.Contains(k.heard, "name to") {
				t.Errorf("the second recall told the kernel only %q", k.heard)
			}
		})
	}
}
