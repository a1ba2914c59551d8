package membership

import (
	"bufio"
	"net"
	"sync"
	"sync/atomic"
)

const (
	// writeBytes is the most that gRPC writes at once.
	writeBytes = 256 << 10
	readBytes  = 128 << 10
)

var heldRecords = sync.Pool{New: func() any { return new(make([]byte, 0, writeBytes+writeBytes/64)) }}

// socket lies under TLS, which would otherwise make a system call for each
// record of 16 KiB.
type socket struct {
	net.Conn
	in *bufio.Reader
	// owed is how much more the write in progress is sure to bring, since records
	// are longer than the text in them.
	owed atomic.Int64
	held *[]byte // guarded by TLS's own lock on writing
}

func newSocket(raw net.Conn) *socket {
	return &socket{Conn: raw, in: bufio.NewReaderSize(raw, readBytes)}
}

func (s *socket) Read(p []byte) (int, error) { return s.in.Read(p) }

func (s *socket) Write(record []byte) (int, error) {
	more := s.owed.Add(-int64(len(record))) > 0
	if s.held == nil {
		if !more {
			return s.Conn.Write(record)
		}
		s.held, _ = heldRecords.Get().(*[]byte)
	}
	*s.held = append(*s.held, record...)
	if more {
		return len(record), nil
	}
	_, err := s.Conn.Write(*s.held)
	*s.held = (*s.held)[:0]
	heldRecords.Put(s.held)
	s.held = nil
	if err != nil {
		return 0, err
	}
	return len(record), nil
}

// secured is TLS over a socket. It is for one writer at a time.
type secured struct {
	net.Conn
	under *socket
}

func (s secured) Write(p []byte) (int, error) {
	s.under.owed.Store(int64(len(p)))
	return s.Conn.Write(p)
}
