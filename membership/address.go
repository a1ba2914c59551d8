package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

const (
	// DefaultListen is where a node listens unless told otherwise.
	DefaultListen = ":7420"

	listenFile    = "listen.json"
	advertiseFile = "advertise.json"
)

var hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,253}$`)

// bind takes the node's port and, for a member, settles its address.
func (a *Agent) bind() (err error) {
	var listened, advertised string
	if a.catalog.Load() != nil {
		_, listenErr := a.dir.Load(listenFile, &listened)
		_, advertiseErr := a.dir.Load(advertiseFile, &advertised)
		if err := cmp.Or(listenErr, advertiseErr); err != nil {
			return err
		}
	}
	address := cmp.Or(a.config.Listen, listened, DefaultListen)
	if _, port, _ := net.SplitHostPort(address); port == "0" && listened != "" {
		// Any port would do the first time, but peers now know that one.
		address = withPortOf(address, listened)
	}
	if a.config.Advertise == "" && !a.config.ForgetAdvertised && advertised != "" && advertised != listened {
		if address != listened {
			return fmt.Errorf("this node was told to advertise %s, which may not lead to %s; give --advertise along with the new --listen", advertised, address)
		}
		a.config.Advertise = advertised
	}
	a.listener, err = listen(address)
	if err != nil {
		return err
	}
	a.listenAddress = withPortOf(address, a.listener.Addr().String())
	if err = a.settle(listened, advertised); err != nil {
		_ = a.listener.Close()
	}
	return err
}

// settle remembers the flags that differ from last time, and moves the node if
// they or its machine's addresses call for that.
func (a *Agent) settle(listened, advertised string) (err error) {
	var address string
	member := a.catalog.Load() != nil
	if member {
		address = a.advertised(func() string { return a.currentHost(context.Background()) })
		if err = checkAdvertised(address); err == nil && address != a.Self().Address {
			err = a.checkNoDuplicate()
		}
	}
	// A failed join may have left either file behind.
	if err == nil && (!member || a.config.Advertise != advertised) {
		err = a.dir.Save(advertiseFile, a.config.Advertise)
	}
	if err == nil && a.listenAddress != listened {
		err = a.dir.Save(listenFile, a.listenAddress)
	}
	if err != nil || !member {
		return err
	}
	return a.catalog.relocate(address)
}

func listen(address string) (net.Listener, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, fmt.Errorf("cannot listen on %q; give --listen as HOST:PORT, such as 10.0.0.1:7420, [fd00::1]:7420 or :7420", address)
	}
	listener, err := (&net.ListenConfig{KeepAliveConfig: kernelPings}).Listen(context.Background(), "tcp", address)
	switch {
	case err == nil:
		return listener, nil
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("cannot listen on %s: the port is in use; stop what uses it, or choose another with --listen", address)
	default:
		return nil, fmt.Errorf("cannot listen on %s (%w); give one of this machine's addresses with --listen", address, netCause(err))
	}
}

// withPortOf replaces the port in a listen address, which may be 0, with that of another.
func withPortOf(address, other string) string {
	_, port, _ := net.SplitHostPort(other)
	return net.JoinHostPort(hostOf(address), port)
}

func isWildcard(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }

func checkAdvertised(address string) error {
	host, port, err := net.SplitHostPort(address)
	number, _ := strconv.ParseUint(port, 10, 32)
	_, notIP := netip.ParseAddr(host)
	if err != nil || isWildcard(host) || notIP != nil && !hostName.MatchString(host) || number == 0 || number > 65535 {
		return fmt.Errorf("other nodes cannot dial %q; give --advertise as HOST:PORT, such as 10.0.0.1:7420", address)
	}
	return nil
}

// advertised chooses the address that other nodes will dial. A node that
// listens on every interface uses the one that guess names.
func (a *Agent) advertised(guess func() string) string {
	if a.config.Advertise != "" {
		return a.config.Advertise
	}
	host, port, _ := net.SplitHostPort(a.listenAddress)
	if isWildcard(host) {
		host = guess()
	}
	return net.JoinHostPort(host, port)
}

// currentHost is a member's guess at its own host: the one that peers know, for
// as long as this machine has it, and then the one from which it would call them.
func (a *Agent) currentHost(ctx context.Context) string {
	self := a.Self()
	known := hostOf(self.Address)
	if ip := net.ParseIP(known); ip == nil || isLocal(ip) {
		return known
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	for _, m := range a.Members() {
		// Connecting a UDP socket looks up the route, and sends nothing.
		if route, err := new(net.Dialer).DialContext(ctx, "udp", m.Address); err == nil {
			host := localHost(route)
			_ = route.Close()
			if m.Name != self.Name && net.ParseIP(host).IsGlobalUnicast() {
				return host
			}
		}
	}
	if ip := firstAddress(); !ip.IsLoopback() {
		return ip.String()
	}
	return known // the network is not up yet
}

// isLocal errs towards yes, which leaves a node where it is.
func isLocal(ip net.IP) bool {
	addresses, err := net.InterfaceAddrs()
	return err != nil || ip.IsLoopback() || slices.ContainsFunc(addresses, func(address net.Addr) bool {
		network, ok := address.(*net.IPNet)
		return ok && network.IP.Equal(ip)
	})
}

func isLoopback(address string) bool {
	return net.ParseIP(hostOf(address)).IsLoopback() || strings.EqualFold(hostOf(address), "localhost")
}

func hostOf(address string) string {
	host, _, _ := net.SplitHostPort(address)
	return host
}

func localHost(conn net.Conn) string { return hostOf(conn.LocalAddr().String()) }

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
