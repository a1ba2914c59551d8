package sim

import (
	"math"
	"syscall"
	"testing"
	"time"

	"votefs/fs/kernelcache"
	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
)

// Two trees stand for two containers of one mount. Their sessions run on different nodes, so that one can be cut off alone.
func TestALockIsNotGivenUpBeforeChangesInOtherContainersCommit(t *testing.T) {
	scenario(t, 3, layoutOf("c", 1, 1), func(s *stage) {
		ours := &posix.Holders{}
		mount := func(on rune, holders *posix.Holders) *program {
			n := s.node(on)
			tr, err := posix.New(func(_ uint16, o session.Options) (*session.Session, error) {
				return n.container.NewSession("volume", o), nil
			}, posix.Options{Node: n.name, Kernel: kernelcache.NewTracker(forgetful{}), Log: n.log, Holders: holders})
			s.must(err)
			n.volume = &volume{n: n, tree: tr, cancel: func() {}}
			return n.volume.newProgram(s.t.Context())
		}
		locker, writer, next := mount('b', ours), mount('c', ours), mount('a', nil)
		lock := func(p *program) *descriptor {
			d, err := p.open(rootDir, "lock", syscall.O_CREAT)
			s.must(err)
			s.must(d.lock(d.request(schema.Exclusive, true), true))
			return d
		}
		held := lock(locker)
		s.must(writer.writeFile(rootDir, "data", syscall.O_CREAT, "old", true))

		s.cut(s.node('c'), true, true, 1)
		time.AfterFunc(3*time.Second, func() { s.net.set(func() { clear(s.net.cuts) }) })
		s.must(writer.writeFile(rootDir, "data", 0, "new", false))
		go held.file.Unlock(locker, schema.Lock{Owner: held.handle, End: math.MaxInt64, Flock: true})

		lock(next)
		first, err := next.readFile(rootDir, "data")
		s.must(err)
		time.Sleep(10 * time.Second)
		if later, err := next.readFile(rootDir, "data"); later != first || err != nil {
			s.t.Errorf("under one lock the file was %q and then %q (%v)", first, later, err)
		}
	})
}
