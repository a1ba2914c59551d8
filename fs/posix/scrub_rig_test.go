package posix

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"syscall"
	"testing"

	"votefs/fs/kernelcache"
	"votefs/fs/schema"
	"votefs/replica"
	"votefs/replica/session"
	"votefs/store"
	"votefs/store/memdisk"
	"votefs/store/record"
)

// alone is the surroundings of a node that has no peers, and whose kernel caches nothing.
type alone struct{ store *store.Store }

func (alone) List() ([]string, error)             { return []string{replica.Root}, nil }
func (a alone) Open(string) (*store.Store, error) { return a.store, nil }
func (alone) Remove(string) error                 { return nil }
func (alone) Life() uint64                        { return 1 }
func (alone) Ghosts() map[string]uint64           { return nil }
func (alone) ForgetAttrs(uint64) bool             { return false }
func (alone) ForgetPages(_, _, _ uint64)          {}
func (alone) Knows(uint64) bool                   { return false }
func (alone) ExpireName(uint64, string)           {}
func (alone) Features() kernelcache.Features      { return kernelcache.Features{ExpireOnly: true} }
func (alone) ForgetName(uint64, string)           {}

// A scrubRig is a container in memory, with /dir/sub/inner and /dir/file, which has three blocks.
type scrubRig struct {
	*Tree
	t                     *testing.T
	container             *replica.Container
	dir, sub, inner, file uint64
}

var scrubText = strings.Repeat("0123456789abcdef", 3*schema.BlockSize/16)

func newScrubRig(t *testing.T) *scrubRig {
	r, log := &scrubRig{t: t}, slog.New(slog.DiscardHandler)
	st, err := store.New(memdisk.New(nil))
	r.must(err)
	r.must(replica.Found(st, "a", ""))
	host, err := replica.Start(replica.Config{
		Node: "a", Incarnation: 1, Disks: alone{st}, Boot: alone{}, Log: log,
		Peers: func() []string { return []string{"a"} },
		Seats: func() []*record.Member { return []*record.Member{{Node: "a", Votes: 1}} },
	})
	r.must(err)
	r.container = host.Container(replica.Root)
	r.Tree, err = New(r.sessions("mount"), Options{Node: "a", Kernel: kernelcache.NewTracker(alone{}), Log: log})
	r.must(err)
	t.Cleanup(func() {
		r.must(r.Close(context.Background()))
		r.must(host.Close())
	})
	r.dir = r.add(r.root, "dir", syscall.S_IFDIR)
	r.sub = r.add(r.dir, "sub", syscall.S_IFDIR)
	r.inner = r.add(r.sub, "inner", syscall.S_IFREG)
	r.file = r.add(r.dir, "file", syscall.S_IFREG)
	f := r.Handle(r.file)
	defer f.Close()
	r.must(f.Write(t.Context(), []byte(scrubText), 0, WriteFlags{}))
	r.must(r.sync(t.Context()))
	return r
}

func (r *scrubRig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *scrubRig) sessions(name string) Sessions {
	return func(_ uint16, o session.Options) (*session.Session, error) {
		return r.container.NewSession(name, o), nil
	}
}

func (r *scrubRig) add(dir uint64, name string, fileType uint32) uint64 {
	ino, err := r.makeUnasked(r.t.Context(), dir, name, Spec{Mode: fileType | 0o755})
	r.must(err)
	return ino
}

func (r *scrubRig) do(fn func(Txn)) {
	r.must(r.Commit(r.t.Context(), func(tx Txn) error {
		fn(tx)
		return nil
	}))
}

func (tx Txn) spoil(ino uint64, change func(*Inode)) {
	n, _ := tx.Edit(ino)
	change(&n)
	tx.Save(&n)
}

// at returns what stat would show of a path, with mode 0 if it leads nowhere.
func (r *scrubRig) at(path string) (a Attr) {
	r.do(func(tx Txn) {
		a = Attr{}
		if way, err := tx.descend(split(path)); err == nil {
			n, _ := tx.Inode(way[len(way)-1].Ino)
			if a = (Attr{Prefix: n.Prefix, Ino: n.Ino}); n.IsDir() {
				_ = tx.describeDirectory(&a)
			}
		}
	})
	return a
}

func (r *scrubRig) text(path string) string {
	f := r.Handle(r.at(path).Ino)
	defer f.Close()
	parts, err := f.Read(r.t.Context(), 0, len(scrubText))
	r.must(err)
	return string(slices.Concat(parts...))
}

// scrubber adds each fault's kind to kinds, with a "!" if it stays.
func (r *scrubRig) scrubber(safe bool, pause func() error, kinds *[]string) *Checker {
	return New2(r.sessions("scrub"), ScrubOptions{
		Node: "a", Safe: func() bool { return safe }, Pause: pause, Checked: func(uint64) {},
		Found: func(f Fault) {
			if !f.Repaired {
				f.Kind += "!"
			}
			*kinds = append(*kinds, f.Kind)
		},
	})
}

func (r *scrubRig) scrub(safe bool) string {
	var kinds []string
	r.must(r.scrubber(safe, r.t.Context().Err, &kinds).CheckAll(r.t.Context()))
	return strings.Join(kinds, " ")
}

func (alone) Salvage(string) error     { return nil }
func (alone) SetAside(string) error    { return nil }
func (alone) RemoveAside(string) error { return nil }
