// Package pump moves requests from the FUSE device to go-fuse's dispatcher, and replies back.
//
// A program that works on many small files waits for a dozen requests for each, one after the other.
// What that costs is mostly the waking of threads. So one goroutine, the reader, answers requests
// itself and stays awake for a moment after each. It has another take its place as soon as it must wait.
package pump

import (
	"encoding/binary"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"votefs/fs/shm"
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
	ended     chan struct{} // closed when the reader has stopped
	idle      chan struct{} // and this when no request is in hand any more
	busy      sync.WaitGroup

	inHand               *shm.Table[head]
	spare                shm.Slot // the reader's, for the next request
	alarm                *os.File // an eventfd, which wakes the reader
	suspended, cancelled atomic.Bool
	replaying            atomic.Bool

	mu               sync.Mutex // guards the rest; nothing is called under it
	replay, handedOn [][]byte   // requests from the predecessor, and for the successor
}

// New answers the kernel's greeting on a connection that does not block, unless region shows that a predecessor has.
func New(file *os.File, region *shm.Region, fs fuse.RawFileSystem, observe Observer, options *fuse.MountOptions) (*Pump, error) {
	alarm, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	p := &Pump{
		file: file, fd: int(file.Fd()), observe: observe, server: fuse.NewProtocolServer(fs, options),
		spins: runtime.GOMAXPROCS(0) > 1, woken: wake.NewNotifier(), ended: make(chan struct{}), idle: make(chan struct{}),
		inHand: shm.NewTable[head](region, shm.Requests), alarm: os.NewFile(uintptr(alarm), "alarm"),
	}
	p.requests.New = func() any { return &request{} }
	p.buffers.New = func() any { return new(make(readBuffer, options.MaxWrite+smallBytes)) }
	greetings := shm.NewTable[head](region, shm.Init)
	var greeting head
	if inherited := greetings.Inherited(); len(inherited) > 0 {
		greeting = inherited[0]
		// The server learns from it what has been agreed, and its answer goes nowhere.
		p.server.HandleRequest([][]byte{greeting.request()}, [][]byte{make([]byte, smallBytes)})
	} else {
		r, err := p.await(p.buffers.Get().(*readBuffer), false)
		if err != nil {
			return nil, err
		}
		copy(greeting[:], r.in)
		if err := p.answer(r); err != nil {
			return nil, err
		}
		greetings.Put(greeting)
	}
	p.minor = binary.NativeEndian.Uint32(greeting[unsafe.Offsetof(fuse.InitIn{}.Minor):])
	return p, nil
}

// Minor returns the kernel's minor version of the protocol.
func (p *Pump) Minor() uint32 { return p.minor }

// Serve runs until the connection ends or is suspended, and returns when no request is in hand. If it ends, cancel
// is called, and must end all waiting.
func (p *Pump) Serve(cancel func()) {
	p.busy.Go(p.read)
	p.supervise()
	if !p.suspended.Load() {
		cancel()
	}
	p.busy.Wait()
	close(p.idle)
	_ = p.alarm.Close()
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

// await returns the next request, or an error once the connection has ended or been suspended.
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
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(p.fd), Events: unix.POLLIN}, {Fd: int32(p.alarm.Fd()), Events: unix.POLLIN}}, -1) // the next read tells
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
