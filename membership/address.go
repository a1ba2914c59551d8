package membership

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"syscall"
)

// DefaultListen is where a node listens unless told otherwise.
const DefaultListen = ":7420"

func listen(address string) (net.Listener, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, fmt.Errorf("cannot listen on %q; give --listen as HOST:PORT, such as 10.0.0.1:7420 or :7420", address)
	}
	listener, err := net.Listen("tcp", address)
	switch {
	case err == nil:
		return listener, nil
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("cannot listen on %s: the port is in use; stop what uses it, or choose another with --listen", address)
	default:
		return nil, fmt.Errorf("cannot listen on %s (%w); give one of this machine's addresses with --listen", address, netCause(err))
	}
}

// pinPort replaces the port in a listen address, which may be 0, with the one
// that the listener got.
func pinPort(address string, listener net.Listener) string {
	host, _, _ := net.SplitHostPort(address)
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	return net.JoinHostPort(host, port)
}

func isWildcard(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }

func checkAdvertised(address string) error {
	host, port, err := net.SplitHostPort(address)
	number, _ := strconv.ParseUint(port, 10, 32)
	if err != nil || isWildcard(host) || number == 0 || number > 65535 {
		return fmt.Errorf("other nodes cannot dial %q; give --advertise as HOST:PORT, such as 10.0.0.1:7420", address)
	}
	return nil
}

// advertised chooses the address that other nodes will dial. A node that
// listens on every interface uses the one that guess names.
func (n *Node) advertised(guess func() net.IP) string {
	if n.config.Advertise != "" {
		return n.config.Advertise
	}
	host, port, _ := net.SplitHostPort(n.listenAddress)
	if isWildcard(host) {
		host = guess().String()
	}
	return net.JoinHostPort(host, port)
}

// firstAddress guesses at this machine's main address: the first on a running
// interface, IPv4 before IPv6, and loopback if there is no other.
func firstAddress() net.IP {
	best := net.IPv4(127, 0, 0, 1)
	interfaces, _ := net.Interfaces()
	for _, device := range interfaces {
		addresses, _ := device.Addrs()
		for _, address := range addresses {
			network, ok := address.(*net.IPNet)
			switch {
			case !ok || device.Flags&net.FlagRunning == 0 || !network.IP.IsGlobalUnicast():
			case network.IP.To4() != nil:
				return network.IP
			case best.IsLoopback():
				best = network.IP
			}
		}
	}
	return best
}

// netCause drops the operation and addresses, which our messages already give.
func netCause(err error) error {
	if syscallErr, ok := errors.AsType[*os.SyscallError](err); ok {
		return syscallErr.Err
	}
	if opErr, ok := errors.AsType[*net.OpError](err); ok {
		return opErr.Err
	}
	return err
}
