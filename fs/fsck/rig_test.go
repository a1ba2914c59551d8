package fsck

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"syscall"
	"testing"

	"votefs/fs/kernelcache"
	"votefs/fs/posix"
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
func (alone) Incarnation() uint64                 { return 1 }
func (alone) Ghosts() map[string]uint64           { return nil }
func (alone) ForgetAttrs(uint64) bool             { return false }
func (alone) ForgetPages(_, _, _ uint64)          {}
func (alone) Knows(uint64) bool                   { return false }
func (alone) AwaitLock(uint64, func(string))      {}
func (alone) Features() kernelcache.Features      { return kernelcache.Features{ExpireOnly: true} }
func (alone) ForgetNames(...kernelcache.Name)     {}

// A rig is a container in memory, with /dir/sub/inner and /dir/file, which has three blocks.
type rig struct {
	*posix.Tree
	t                     *testing.T
	container             *replica.Container
	dir, sub, inner, file uint64
}

var scrubText = strings.Repeat("0123456789abcdef", 3*schema.BlockSize/16)

func newRig(t *testing.T) *rig {
	r, log := &rig{t: t}, slog.New(slog.DiscardHandler)
	st, err := store.New(memdisk.New(nil))
	r.must(err)
	r.must(replica.Bootstrap(st, "a", ""))
	host, err := replica.Start(replica.Config{
		Node: "a", Incarnation: 1, Stores: alone{st}, Boot: alone{}, Log: log,
		Peers:          func() []string { return []string{"a"} },
		DesiredMembers: func() []*record.Member { return []*record.Member{{Node: "a", Votes: 1}} },
	})
	r.must(err)
	r.container = host.Container(replica.Root)
	r.Tree, err = posix.New(r.sessions("mount"), posix.Options{Node: "a", Kernel: kernelcache.NewTracker(alone{}), Log: log})
	r.must(err)
	t.Cleanup(func() {
		r.must(r.Close(context.Background()))
		r.must(host.Close())
	})
	r.dir = r.add(r.Root(), "dir", syscall.S_IFDIR)
	r.sub = r.add(r.dir, "sub", syscall.S_IFDIR)
	r.inner = r.add(r.sub, "inner", syscall.S_IFREG)
	r.file = r.add(r.dir, "file", syscall.S_IFREG)
	f := r.Handle(r.file)
	defer f.Close()
	r.must(f.Write(t.Context(), []byte(scrubText), 0, posix.WriteFlags{}))
	r.must(r.Sync(t.Context()))
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) sessions(name string) posix.Sessions {
	return func(_ uint16, o session.Options) (*session.Session, error) {
		return r.container.NewSession(name, o), nil
	}
}

func (r *rig) add(dir uint64, name string, fileType uint32) uint64 {
	made, err := r.Make(r.t.Context(), dir, name, posix.Spec{Mode: fileType | 0o755})
	r.must(err)
	return made.Ino
}

func (r *rig) do(fn func(posix.Txn)) {
	r.must(r.Commit(r.t.Context(), func(tx posix.Txn) error {
		fn(tx)
		return nil
	}))
}

func spoil(tx posix.Txn, ino uint64, change func(*posix.Inode)) {
	n, _ := tx.Edit(ino)
	change(&n)
	tx.Save(&n)
}

// at returns what stat would show of a path, with mode 0 if it leads nowhere.
func (r *rig) at(path string) posix.Attr {
	a, err := r.Stat(r.t.Context(), r.Root())
	for _, name := range strings.FieldsFunc(path, func(c rune) bool { return c == '/' }) {
		if err != nil || !a.IsDir() {
			return posix.Attr{}
		}
		var found posix.NameEntry
		found, err = r.Lookup(r.t.Context(), a.Ino, name)
		a = found.Attr
	}
	return a
}

// orphan takes an inode's links and lists it as removed, whatever names it has.
func orphan(tx posix.Txn, ino uint64) {
	spoil(tx, ino, func(n *posix.Inode) { n.Links, n.OrphanSlot = 0, 0 })
	tx.Put(schema.OrphanKey(0, ino), session.Entry{Value: schema.EncodeBytes([]byte(tx.Owner()))})
}

func (r *rig) text(path string) string {
	f := r.Handle(r.at(path).Ino)
	defer f.Close()
	parts, err := f.Read(r.t.Context(), 0, len(scrubText))
	r.must(err)
	return string(slices.Concat(parts...))
}

// scrubber adds each fault's kind to kinds, with a "!" if it stays.
func (r *rig) scrubber(safe bool, pause func() error, kinds *[]string) *Checker {
	return New(r.sessions("scrub"), Options{
		Node: "a", Safe: func() bool { return safe }, Pause: pause, Checked: func(uint64) {},
		Found: func(f Fault) {
			if !f.Repaired {
				f.Kind += "!"
			}
			*kinds = append(*kinds, f.Kind)
		},
	})
}

func (r *rig) scrub(safe bool) string {
	var kinds []string
	r.must(r.scrubber(safe, r.t.Context().Err, &kinds).CheckAll(r.t.Context()))
	return strings.Join(kinds, " ")
}

func (alone) Salvage(string) error     { return nil }
func (alone) SetAside(string) error    { return nil }
func (alone) RemoveAside(string) error { return nil }
