package device

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

const helper = "fusermount3"

// mountWithHelper has fusermount3 mount, and receives the connection from it over a socket.
func mountWithHelper(dir, options string) (int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("cannot mount on %s: %w; this user needs to write to it and to %s", dir, err, fuseDevice)
	}
	defer func() { _ = unix.Close(pair[0]) }()
	theirs := os.NewFile(uintptr(pair[1]), helper)
	err = runHelper(theirs, "-o", options+",fsname="+source+",subtype="+source, "--", dir)
	_ = theirs.Close()
	if err != nil {
		return -1, err
	}

	control := make([]byte, unix.CmsgSpace(4))
	if _, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC); err == nil {
		if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) == 1 {
			if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
				return fds[0], nil
			}
		}
	}
	return -1, fmt.Errorf("cannot mount on %s: %s sent no connection", dir, helper)
}

func runHelper(socket *os.File, args ...string) error {
	cmd := exec.Command(helper, args...)
	if socket != nil {
		cmd.ExtraFiles = []*os.File{socket}
		cmd.Env = append(os.Environ(), "_FUSE_COMMFD=3")
	}
	output, err := cmd.CombinedOutput()
	switch {
	case err == nil:
		return nil
	case errors.Is(err, exec.ErrNotFound):
		return fmt.Errorf("cannot mount without %s: install the fuse3 package, or run as root", helper)
	case len(output) > 0:
		return errors.New(strings.Join(strings.Fields(string(output)), " "))
	}
	return fmt.Errorf("%s: %w", helper, err)
}
