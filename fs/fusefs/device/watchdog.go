package device

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// A watchdog is a small process that aborts the connection if this one is killed.
//
// The kernel normally does that, when the connection's descriptor is closed. But a thread that is sending a
// notification can be waiting, unkillably, for a lock held by a call that we will now never answer. That thread keeps
// every descriptor open, so the mount would hang and the node could not start again.

// The signal that tells of our death ends the read. Descriptor 3 is the connection's abort file.
const watchdogScript = `trap : USR1; read -r _; echo 1 >&3`

// startWatchdog returns a function that aborts the connection and ends the watchdog, or nil if
// the connection cannot be aborted from outside.
func startWatchdog(connection uint32) (abort func()) {
	control, err := openAbortFile(connection)
	if err != nil {
		return nil
	}
	cmd := exec.Command("/bin/sh", "-c", watchdogScript, "votefs-watchdog")
	cmd.Dir, cmd.Env, cmd.ExtraFiles = "/", []string{}, []*os.File{control}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGUSR1}
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		// The signal comes when the thread that started the process ends, so keep one that does nothing else.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		stdin, err := cmd.StdinPipe()
		if err != nil || cmd.Start() != nil {
			return
		}
		<-stop
		_ = stdin.Close()
		_ = cmd.Wait()
	}()
	return sync.OnceFunc(func() {
		// The open file stays tied to this connection, even once another has its number.
		_, _ = control.WriteString("1")
		close(stop)
		<-stopped
		_ = control.Close()
	})
}

func openAbortFile(connection uint32) (*os.File, error) {
	name := fmt.Sprintf("%d/abort", connection)
	if f, err := os.OpenFile("/sys/fs/fuse/connections/"+name, os.O_WRONLY, 0); err == nil {
		return f, nil
	}
	// Containers seldom have the control filesystem mounted, but root can use it without attaching it anywhere.
	config, err := unix.Fsopen("fusectl", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer func() { _ = unix.Close(config) }()
	if err := unix.FsconfigCreate(config); err != nil {
		return nil, err
	}
	root, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = unix.Close(root) }()
	fd, err := unix.Openat(root, name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}
