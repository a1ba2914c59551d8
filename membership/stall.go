package membership

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// stallCheckInterval paces the checks on a socket that awaits an answer. It
// takes two to find a stall.
const stallCheckInterval = 150 * time.Millisecond

// watchedSocket notices that the other machine has stopped acknowledging what is
// sent, long before the kernel gives up. Acknowledgements come from the peer's
// kernel, so a process that is merely busy does not look stalled.
//
// A socket whose writes are promptly answered makes no checks, and so does not
// wake an idle process.
type watchedSocket struct {
	net.Conn
	changed func() // called when stalled changes; must not block
	stalled atomic.Bool

	mu    sync.Mutex // guards the rest, and orders changes of stalled; changed is called under it
	timer *time.Timer
	armed bool      // something has been written, and nothing read since
	acked uint64    // bytes acknowledged, at the latest check
	since time.Time // the first check that found that count; zero if there was none
}

func watch(conn net.Conn, changed func()) *watchedSocket {
	s := &watchedSocket{Conn: conn, changed: changed}
	s.timer = time.AfterFunc(time.Hour, s.check)
	s.timer.Stop()
	return s
}

func (s *watchedSocket) Write(p []byte) (int, error) {
	s.mu.Lock()
	if !s.armed {
		s.armed = true
		s.timer.Reset(stallCheckInterval)
	}
	s.mu.Unlock()
	return s.Conn.Write(p)
}

func (s *watchedSocket) Read(p []byte) (int, error) {
	size, err := s.Conn.Read(p)
	if size > 0 {
		s.mu.Lock()
		s.disarmLocked()
		s.mu.Unlock()
	}
	return size, err
}

func (s *watchedSocket) check() {
	s.mu.Lock()
	defer s.mu.Unlock()
	var info *unix.TCPInfo
	err := control(s.Conn, func(fd int) (err error) {
		info, err = unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		return err
	})
	if !s.armed || err != nil || info.Unacked == 0 && info.Notsent_bytes == 0 {
		s.disarmLocked()
		return
	}
	if s.since.IsZero() || info.Bytes_acked != s.acked {
		s.acked, s.since = info.Bytes_acked, time.Now()
	}
	roundTrip := time.Duration(info.Rtt) * time.Microsecond
	s.setStalledLocked(time.Since(s.since) > stallCheckInterval/2+2*roundTrip)
	s.timer.Reset(stallCheckInterval)
}

func (s *watchedSocket) disarmLocked() {
	s.timer.Stop()
	s.armed, s.since = false, time.Time{}
	s.setStalledLocked(false)
}

func (s *watchedSocket) setStalledLocked(stalled bool) {
	was := s.stalled.Swap(stalled)
	if was != stalled {
		s.changed()
	}
}

// abort closes the socket and discards what it has not delivered, which could
// otherwise arrive long after its sender was told of the failure.
func (s *watchedSocket) abort() {
	if tcp, ok := s.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = s.Close()
}
