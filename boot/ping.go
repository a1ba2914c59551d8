package boot

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"syscall"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

var hostName = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9.-]*[A-Za-z0-9])?$`)

func checkAnchor(anchor string) error {
	host, port, err := net.SplitHostPort(anchor)
	if err != nil {
		host = anchor
	} else if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return fmt.Errorf("the anchor %q has no valid port; use HOST to ping it, or HOST:PORT to connect to it", anchor)
	}
	address, err := netip.ParseAddr(host)
	if err != nil && !hostName.MatchString(host) || address.IsUnspecified() || address.IsMulticast() {
		return fmt.Errorf("the anchor %q does not name one host; give the address of the segment's router", anchor)
	}
	return nil
}

// ping returns nil if the anchor answers: HOST to an ICMP echo, HOST:PORT to a connection, which it
// may as well refuse.
func ping(ctx context.Context, anchor string) error {
	if _, _, err := net.SplitHostPort(anchor); err != nil {
		return echo(ctx, anchor)
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", anchor)
	if err == nil {
		_ = conn.Close()
	} else if !errors.Is(err, syscall.ECONNREFUSED) {
		return err
	}
	return nil
}

func echo(ctx context.Context, host string) error {
	addresses, err := net.DefaultResolver.LookupIPAddr(ctx, host)
	if err != nil {
		return err
	}
	to := addresses[0]
	var ask, answer icmp.Type = ipv4.ICMPTypeEcho, ipv4.ICMPTypeEchoReply
	raw, unprivileged := "ip4:icmp", "udp4"
	if to.IP.To4() == nil {
		ask, answer, raw, unprivileged = ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply, "ip6:ipv6-icmp", "udp6"
	}
	var target net.Addr = &to
	conn, err := icmp.ListenPacket(raw, "")
	if err != nil {
		target = &net.UDPAddr{IP: to.IP, Zone: to.Zone}
		conn, err = icmp.ListenPacket(unprivileged, "")
	}
	if err != nil {
		return fmt.Errorf("this user may not ping (%w); give the anchor as HOST:PORT", err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	nonce := []byte(rand.Text())
	packet, err := (&icmp.Message{Type: ask, Body: &icmp.Echo{Data: nonce}}).Marshal(nil)
	if err == nil {
		_, err = conn.WriteTo(packet, target)
	}
	for buffer := make([]byte, 256); err == nil; {
		var n int
		n, _, err = conn.ReadFrom(buffer)
		if err != nil {
			break
		}
		if m, err := icmp.ParseMessage(answer.Protocol(), buffer[:n]); err == nil && m.Type == answer {
			if body, ok := m.Body.(*icmp.Echo); ok && bytes.Equal(body.Data, nonce) {
				return nil
			}
		}
	}
	if ctx.Err() != nil {
		return errors.New("no answer to a ping")
	}
	return err
}
