package sim

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"syscall"
	"time"

	"votefs/fs/kernelcache"
	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/wake"
)

var rootDir = schema.Root(0)

// volume is a node's mount of the filesystem: all of it but the kernel, whose part is played by
// program and descriptor.
type volume struct {
	n        *node
	tree     *posix.Tree
	ctx      context.Context // ends when its programs are killed
	cancel   context.CancelFunc
	programs sync.WaitGroup
}

// forgetful is a kernel that caches nothing.
type forgetful struct{}

func (forgetful) ForgetAttrs(uint64) bool         { return true }
func (forgetful) ForgetNames(...kernelcache.Name) {}
func (forgetful) ForgetPages(_, _, _ uint64)      {}
func (forgetful) Knows(uint64) bool               { return false }
func (forgetful) AwaitLock(uint64, func(string))  {}
func (forgetful) Features() kernelcache.Features  { return kernelcache.Features{ExpireOnly: true} }

func mountVolume(n *node) *volume {
	v := &volume{n: n}
	v.ctx, v.cancel = context.WithCancel(n.alive)
	var err error
	v.tree, err = posix.New(func(_ uint16, options session.Options) (*session.Session, error) {
		s := n.container.NewSession("volume", options)
		context.AfterFunc(n.alive, s.Abandon)
		return s, nil
	}, posix.Options{Node: n.name, Kernel: kernelcache.NewTracker(forgetful{}), Log: n.log})
	if err != nil {
		n.c.t.Fatal(err)
	}
	return v
}

// unmount kills the programs first. It does nothing to a nil volume.
func (v *volume) unmount(timeout time.Duration) {
	if v == nil {
		return
	}
	v.cancel()
	v.programs.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	_ = v.tree.Close(ctx) // what it loses was not synced
}

// program is a process, and the context of its calls. They wait for as long as it lives, as on a mount
// with no timeout.
type program struct {
	context.Context
	node  *node
	alive context.Context // of its node
	tree  *posix.Tree
	pid   uint32
	dice  *dice
}

// Pid tells the filesystem who is calling.
func (p *program) Pid() uint32 { return p.pid }

func (p *program) String() string { return fmt.Sprintf("%s:%d", p.node.name, p.pid) }

func (v *volume) newProgram(ctx context.Context) *program {
	c := v.n.c
	return &program{Context: ctx, node: v.n, alive: v.n.alive, tree: v.tree, pid: uint32(c.history.ids.Add(1)), dice: c.dice.split()}
}

func (v *volume) spawn(main func(*program)) {
	p := v.newProgram(v.ctx)
	v.programs.Go(func() { main(p) })
}

// pause sleeps for up to limit, and reports whether the program is still alive.
func (p *program) pause(limit time.Duration) bool { return wake.Sleep(p, p.dice.within(limit)) }

func (p *program) lookup(dir uint64, name string) (uint64, error) {
	e, err := p.tree.Lookup(p, dir, name)
	if err == nil && e.Ino == 0 {
		err = syscall.ENOENT
	}
	return e.Ino, err
}

func (p *program) mkdir(dir uint64, name string) (uint64, error) {
	e, err := p.tree.Make(p, dir, name, posix.Spec{Mode: syscall.S_IFDIR | 0o755})
	return e.Ino, err
}

// descriptor is an open file or directory.
type descriptor struct {
	p       *program
	file    *posix.File
	ino     uint64
	handle  uint64
	appends bool
}

func (p *program) describe(f *posix.File, ino uint64) *descriptor {
	return &descriptor{p: p, file: f, ino: ino, handle: uint64(p.node.c.history.ids.Add(1))}
}

// open takes O_CREAT, O_EXCL, O_TRUNC and O_APPEND. Like the kernel, it looks the name up first, and
// starts again if the file has gone by the time that it is opened.
func (p *program) open(dir uint64, name string, flags int) (*descriptor, error) {
	how := posix.OpenFlags{Exclusive: flags&syscall.O_EXCL != 0, Truncate: flags&syscall.O_TRUNC != 0}
	for {
		var f *posix.File
		ino, err := p.lookup(dir, name)
		switch {
		case err == nil && how.Exclusive:
			err = syscall.EEXIST
		case err == nil:
			f, err = p.tree.Open(p, ino, how)
		case errors.Is(err, syscall.ENOENT) && flags&syscall.O_CREAT != 0:
			var e posix.NameEntry
			e, f, err = p.tree.Create(p, dir, name, posix.Spec{Mode: syscall.S_IFREG | 0o644}, how)
			ino = e.Ino
		}
		if err == nil {
			d := p.describe(f, ino)
			d.appends = flags&syscall.O_APPEND != 0
			return d, nil
		}
		if !errors.Is(err, syscall.ESTALE) {
			return nil, err
		}
	}
}

func (d *descriptor) write(text string) error {
	return d.file.Write(d.p, []byte(text), 0, posix.WriteFlags{Append: d.appends})
}

func (d *descriptor) sync() error { return d.file.Sync(d.p) }

// close is FUSE's flush and release.
func (d *descriptor) close() error {
	d.file.Flush(d.handle, uint64(d.p.pid))
	err := d.file.Err()
	d.file.DropLocks(d.handle)
	d.file.Close()
	return err
}

// request describes a lock on the whole file. An flock belongs to the open file, and any other to the
// process.
func (d *descriptor) request(kind schema.LockKind, flock bool) schema.Lock {
	l := schema.Lock{Owner: uint64(d.p.pid), Handle: d.handle, End: math.MaxInt64, Pid: d.p.pid, Kind: kind, Flock: flock}
	if flock {
		l.Owner = d.handle
	}
	return l
}

// lock returns EAGAIN only if it is not to block.
func (d *descriptor) lock(l schema.Lock, block bool) error {
	r := &posix.LockRequest{Lock: l, Blocking: block}
	for {
		if err := d.file.Lock(d.p, r); !block || !errors.Is(err, syscall.EAGAIN) {
			return err
		}
		select {
		case <-r.Changed:
		case <-time.After(posix.AskEvery):
		case <-d.p.Done():
			return d.p.Err()
		}
	}
}

// writeFile opens a file, writes at its start or its end, syncs if it is to, and closes.
func (p *program) writeFile(dir uint64, name string, flags int, text string, sync bool) error {
	d, err := p.open(dir, name, flags)
	if err != nil {
		return err
	}
	err = d.write(text)
	if err == nil && sync {
		err = d.sync()
	}
	return errors.Join(err, d.close())
}

func (p *program) readFile(dir uint64, name string) (string, error) {
	d, err := p.open(dir, name, 0)
	if err != nil {
		return "", err
	}
	parts, err := d.file.Read(p, 0, 1<<20)
	return string(slices.Concat(parts...)), errors.Join(err, d.close())
}

// files is the contents of a directory's files, by name.
type files map[string]string

func (p *program) readAll(dir uint64) (files, error) {
	names, _, err := p.tree.List(p, dir, "", 100)
	all := files{}
	for _, n := range names {
		if err == nil {
			all[n.Name], err = p.readFile(dir, n.Name)
		}
	}
	return all, err
}

// syncDir opens a directory, syncs it and closes it.
func (p *program) syncDir(dir uint64) error {
	f := p.tree.Handle(dir)
	defer f.Close()
	return f.Sync(p)
}
