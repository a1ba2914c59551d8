package device

// A watchdog is a small process beside each mount, which runs this same program. It does three things:
//
//   - It holds the connection and the mount's shared memory, so that both outlive the node's process, and gives them
//     to the next process that asks. Calls wait meanwhile.
//   - If none asks in time, it aborts the connection, so that nothing hangs.
//   - It sends the notifications that can block. Such a thread waits, unkillably, for a lock held by a call that only
//     the node can answer. In the node it would hold up an exec, or keep a killed process and its data directory's
//     lock alive, and so wait for the very successor that it keeps out.
//
// It outlives upgrades, so its messages never change.

import (
	"encoding/binary"
	"net"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"votefs/store/base/clock"
)

// WatchdogName is the name under which this program is to call RunWatchdog.
const WatchdogName = "votefs-watchdog"

// The descriptors that a watchdog starts with. The last is /dev/null if the connection cannot be aborted from outside.
const (
	listenerFD = 3 + iota
	connectionFD
	memoryFD
	abortFD
)

// Each message is one packet: a kind, a number, and a body.
const (
	msgHello   = 'h' // to a node, with the last three descriptors. The number is when the last node went, by clock.Boot
	msgTimeout = 't' // from it: how long to wait for its successor, in nanoseconds
	msgNotify  = 'n' // from it: the body is FUSE notifications, to be sent in order
	msgBarrier = 'b' // the same, and msgThread is wanted
	msgQuit    = 'q' // from it: abort the connection and exit
	msgThread  = 'i' // to it: the body is the id of the thread that sends those of this number
	msgDone    = 'd' // to it: they have been sent

	messageHead     = 9
	maxMessageBytes = 64 << 10
)

const (
	// orphanPoll is how often a watchdog with no node looks whether the mount is still there.
	orphanPoll = 100 * time.Millisecond
	// firstNodeTimeout is for the node that has started it.
	firstNodeTimeout = 30 * time.Second
)

func message(kind byte, number uint64, body []byte) []byte {
	return append(binary.NativeEndian.AppendUint64([]byte{kind}, number), body...)
}

// receive returns kind 0 once the other side has gone.
func receive(conn *net.UnixConn, buffer []byte) (kind byte, number uint64, body []byte) {
	n, _ := conn.Read(buffer)
	if n < messageHead {
		return 0, 0, nil
	}
	return buffer[0], binary.NativeEndian.Uint64(buffer[1:]), buffer[messageHead:n]
}

// peer returns the process at the other end, or 0 unless it is of this user. Anyone can reach an abstract socket.
func peer(conn *net.UnixConn) (pid int) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if cred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil && int(cred.Uid) == os.Geteuid() {
				pid = int(cred.Pid)
			}
		})
	}
	return pid
}

// RunWatchdog is the whole of a watchdog's work.
func RunWatchdog() error {
	_ = os.WriteFile("/proc/self/comm", []byte(WatchdogName), 0) // or ps would call it "exe"
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT)
	// Listening again makes this process the peer that nodes see.
	if err := unix.Listen(listenerFD, 8); err != nil {
		return err
	}
	opened, err := net.FileListener(os.NewFile(listenerFD, "listener"))
	if err != nil {
		return err
	}
	// The open file stays tied to this connection, even once another has its number.
	defer func() { _, _ = unix.Write(abortFD, []byte("1")) }()
	listener, timeout := opened.(*net.UnixListener), firstNodeTimeout
	for orphanedAt := clock.Boot(); clock.Boot()-orphanedAt < timeout && connected(connectionFD); {
		_ = listener.SetDeadline(time.Now().Add(orphanPoll))
		conn, err := listener.AcceptUnix()
		if err != nil {
			continue
		}
		if peer(conn) != 0 {
			_, _, _ = conn.WriteMsgUnix(message(msgHello, uint64(orphanedAt), nil), unix.UnixRights(connectionFD, memoryFD, abortFD), nil)
			if asked, served := serveNode(conn); served {
				orphanedAt, timeout = clock.Boot(), asked
			}
		}
		_ = conn.Close()
	}
	return nil
}

func connected(fd int) bool {
	fds := []unix.PollFd{{Fd: int32(fd)}}
	_, _ = unix.Poll(fds, 0)
	return fds[0].Revents&unix.POLLERR == 0
}

// serveNode returns how long to wait for the node's successor, unless the node went without a word.
func serveNode(conn *net.UnixConn) (timeout time.Duration, served bool) {
	for buffer := make([]byte, maxMessageBytes); ; {
		switch kind, number, body := receive(conn, buffer); kind {
		case 0:
			return timeout, served
		case msgQuit:
			return 0, true
		case msgTimeout:
			timeout, served = time.Duration(number), true
		case msgNotify, msgBarrier:
			go func(notifications []byte) {
				sendNotifications(connectionFD, notifications, kind == msgBarrier, func(thread int) {
					_, _ = conn.Write(message(msgThread, number, binary.NativeEndian.AppendUint32(nil, uint32(thread))))
				})
				_, _ = conn.Write(message(msgDone, number, nil))
			}(append([]byte(nil), body...))
		}
	}
}

// sendNotifications writes each by itself, as the kernel demands. If watched, it first tells which thread does so.
func sendNotifications(fd int, notifications []byte, watched bool, tell func(thread int)) {
	if watched {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		tell(unix.Gettid())
	}
	for len(notifications) > 0 {
		size := binary.NativeEndian.Uint32(notifications)
		_, _ = unix.Write(fd, notifications[:size]) // it fails if the kernel has nothing to forget
		notifications = notifications[size:]
	}
}
