// Package pump moves requests from the FUSE device to go-fuse's dispatcher, and replies back.
//
// A program that works on many small files waits for a dozen requests for each, one after the other.
// What that costs is mostly the waking of threads. So one goroutine, the reader, answers requests
// itself and stays awake for a moment after each. It has another take its place as soon as it must wait.
package pump

import (
	"encoding/binary"
	"errors"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"votefs/store/base/wake"
)

const (
	// spinTime is how long the reader goes on looking for a request before it sleeps.
	spinTime = 100 * time.Microsecond
	// A reader that has been on one request for between one and two of these is replaced.
	stuckAfter = 2 * time.Millisecond
	// On a crowded machine, to spin is to lose the core for long. It is given up for so many times as long.
	spinBackoff = 20
)

// Pump serves one connection.
type Pump struct {
	file              *os.File
	fd                int
	server            *fuse.ProtocolServer
	requests, buffers sync.Pool
	observe           Observer // may be nil
	minor             uint32
	appends           appendOrder
	spins             bool
	noSpinUntil       time.Time // the reader's

	answering atomic.Uint64 // the number of the request that the reader is on, or 0
	count     atomic.Uint64
	asleep    atomic.Bool // the supervisor is
	woken     wake.Notifier
	ended     chan struct{}
	busy      sync.WaitGroup
}

// New takes over fd, and answers the kernel's greeting.
func New(fd int, fs fuse.RawFileSystem, observe Observer, options *fuse.MountOptions) (*Pump, error) {
	p := &Pump{
		file: os.NewFile(uintptr(fd), "/dev/fuse"), fd: fd, observe: observe, server: fuse.NewProtocolServer(fs, options),
		spins: runtime.GOMAXPROCS(0) > 1, woken: wake.NewNotifier(), ended: make(chan struct{}),
	}
	p.requests.New = func() any { return &request{} }
	p.buffers.New = func() any { return new(make(readBuffer, options.MaxWrite+smallBytes)) }
	// Only now, or Go's poller would take it, and be woken by every request.
	err := unix.SetNonblock(fd, true)
	if err == nil {
		var r *request
		r, err = p.await(p.buffers.Get().(*readBuffer), false)
		if err == nil {
			if at := int(unsafe.Offsetof(fuse.InitIn{}.Minor)); len(r.in) >= at+4 {
				p.minor = binary.NativeEndian.Uint32(r.in[at:])
			}
			err = p.answer(r)
		}
	}
	if err != nil {
		return nil, errors.Join(err, p.file.Close())
	}
	return p, nil
}

// Close ends a connection that will not be served.
func (p *Pump) Close() { _ = p.file.Close() }

// Minor returns the kernel's minor version of the protocol.
func (p *Pump) Minor() uint32 { return p.minor }

// Serve runs until the connection ends. It then calls cancel, which must end all waiting, and
// returns when the last request has been answered.
func (p *Pump) Serve(cancel func()) {
	p.busy.Go(p.read)
	p.supervise()
	cancel()
	p.busy.Wait()
	_ = p.file.Close()
}

// Yield is to be called by a handler that is about to wait.
func (p *Pump) Yield() { p.replace(p.answering.Load()) }

// replace starts a new reader, if the present one is still on that request.
func (p *Pump) replace(number uint64) {
	if number != 0 && p.answering.CompareAndSwap(number, 0) {
		p.busy.Go(p.read)
	}
}

// read is the reader's loop.
func (p *Pump) read() {
	in := p.buffers.Get().(*readBuffer)
	defer func() { p.buffers.Put(in) }()
	for prompt := false; ; {
		idle := time.Now()
		r, err := p.await(in, prompt && p.spins)
		if err != nil {
			close(p.ended)
			return
		}
		prompt = time.Since(idle) < 4*spinTime
		// A read may wait for a disk. If more is queued, it does so beside the reader.
		for r.isRead() {
			next, _ := p.take(in)
			if next == nil {
				break
			}
			read := r
			p.busy.Go(func() { _ = p.answer(read) })
			r = next
		}
		var before <-chan struct{}
		leave := func() {}
		if r.isDirectAppend() {
			before, leave = p.appends.join(r)
		}
		number := p.count.Add(1)
		p.answering.Store(number)
		if p.asleep.Load() {
			p.woken.Notify()
		}
		if !r.borrowed { // so a reader that is replaced holds no more than its request
			p.buffers.Put(in)
			in = nil
		}
		if before != nil {
			<-before
		}
		_ = p.answer(r) // the caller may have been killed
		leave()
		if in == nil {
			in = p.buffers.Get().(*readBuffer)
		}
		if !p.answering.CompareAndSwap(number, 0) {
			return
		}
	}
}

// await returns the next request, or an error once the connection has ended.
func (p *Pump) await(in *readBuffer, spin bool) (*request, error) {
	for began := time.Now(); ; {
		if r, err := p.take(in); r != nil || err != nil {
			return r, err
		}
		if now := time.Now(); spin && now.Sub(began) < spinTime && now.After(p.noSpinUntil) {
			_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // the caller may be waiting for this very core
			if away := time.Since(now); away > stuckAfter {
				p.noSpinUntil = now.Add(spinBackoff * away)
			}
		} else {
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(p.fd), Events: unix.POLLIN}}, -1) // the next read tells
		}
	}
}

// supervise replaces a reader that is stuck where it could not Yield: on a lock, or on a disk.
func (p *Pump) supervise() {
	timer := time.NewTimer(stuckAfter)
	for {
		number, count := p.answering.Load(), p.count.Load()
		timer.Reset(stuckAfter)
		select {
		case <-timer.C:
		case <-p.ended:
			return
		}
		p.replace(number)
		if count != p.count.Load() {
			continue
		}
		p.asleep.Store(true)
		if p.answering.Load() == 0 {
			select {
			case <-p.woken:
			case <-p.ended:
				return
			}
		}
		p.asleep.Store(false)
	}
}
