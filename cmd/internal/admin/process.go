package admin

import (
	"errors"
	"os"
	"syscall"
)

// The operations on the node's process.
var (
	GetProcess = Op[None, Process]{name: "process"}
	// Restart answers only to refuse. Otherwise the connection ends with the process.
	Restart = Op[None, None]{name: "restart", long: true}
)

// Process is one run of a node.
type Process struct {
	Pid int
	// PidNamespace is the one in which Pid counts.
	PidNamespace string
	Incarnation  uint64
	Release      string
	// Failure is why the binary that was to run in this one's place could not.
	Failure string
}

// ThisProcess has only Pid and PidNamespace.
func ThisProcess() Process {
	namespace, _ := os.Readlink("/proc/self/ns/pid")
	return Process{Pid: os.Getpid(), PidNamespace: namespace}
}

// Running is false only if the process is known to have gone.
func (p Process) Running() bool {
	return p.PidNamespace != ThisProcess().PidNamespace || !errors.Is(syscall.Kill(p.Pid, 0), syscall.ESRCH)
}
