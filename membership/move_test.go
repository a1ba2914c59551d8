package membership

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"votefs/membership/datadir"
)

// zone is the only DNS that these tests have, from names to IPv4 addresses.
var zone sync.Map

func init() {
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		ours, theirs := net.Pipe()
		go answerQuery(ours)
		return theirs, nil
	}}
}

func answerQuery(conn net.Conn) {
	defer func() { _ = conn.Close() }()
	var m dnsmessage.Message
	query := make([]byte, 512)
	if size, err := io.ReadAtLeast(conn, query, 2); err != nil || m.Unpack(query[2:size]) != nil {
		return
	}
	m.Response, m.Authoritative = true, true
	q := m.Questions[0]
	if ip, ok := zone.Load(q.Name.String()); ok && q.Type == dnsmessage.TypeA {
		header := dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class, TTL: 3600}
		m.Answers = []dnsmessage.Resource{{Header: header, Body: &dnsmessage.AResource{A: ip.(netip.Addr).As4()}}}
	}
	reply, _ := m.Pack()
	_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
}

func together(t *testing.T, nodes ...*Agent) {
	t.Helper()
	for _, n := range nodes {
		for _, other := range nodes {
			eventually(t, n.Self().Name+" reaches "+other.Self().Name, func() bool {
				m, _ := n.Member(other.Self().Name)
				return m.Address == other.Self().Address && (n == other || n.answers(t.Context(), m.Name))
			})
		}
	}
}

func TestAHostNameIsResolvedAtEveryDial(t *testing.T) {
	c, a := newCluster(t)
	first, second := loopback(), loopback()
	const name = "b.votefs.test.:17420"
	zone.Store("b.votefs.test.", netip.MustParseAddr(first))
	b := c.join(a, Config{Name: "b", Listen: first + ":17420", Advertise: name})
	together(t, a, b)
	b.Close()
	_, err := Open(b.dir, Config{Listen: second + ":17420"})
	wantError(t, err, "give --advertise along with the new --listen")
	b = c.restartWith(b, Config{Listen: second + ":17420", Advertise: name})
	zone.Store("b.votefs.test.", netip.MustParseAddr(second))
	together(t, a, b)
	if self := c.restart(b).Self(); self.Address != name || self.Moves != 0 {
		t.Errorf("after a restart without flags, b is %+v", self)
	}
}

func TestAMoveOutlivesAChangeMadeWithoutKnowingOfIt(t *testing.T) {
	c, a := newCluster(t)
	b := c.join(a, Config{Name: "b"})
	away := c.join(a, Config{Name: "away"})
	away.Close()
	b = c.restartWith(b, Config{Listen: loopback() + ":0"})
	together(t, a, b)
	a.Close()
	b.Close()
	away = c.restart(away)
	_, err := away.AddContainer(t.Context(), "/p", "away")
	check(t, err)
	a = c.restart(a)
	eventually(t, "each has the other's news", func() bool {
		return len(a.Containers()) == 1 && a.catalog.Load().digest() == away.catalog.Load().digest()
	})
	if m, _ := away.Member("b"); m.Address != b.Self().Address {
		t.Errorf("b is at %s, and is listed as %+v", b.Self().Address, m)
	}
}

func TestACopyOfADirectoryTakesOverOnlyFromOneThatHasStopped(t *testing.T) {
	c, a := newCluster(t)
	b := c.join(a, Config{Name: "b"})
	image := t.TempDir()
	check(t, os.CopyFS(image, os.DirFS(b.dir.Path())))
	dir, err := datadir.Open(image)
	check(t, err)
	t.Cleanup(dir.Close)
	_, err = Open(dir, Config{Listen: loopback() + ":0"})
	wantError(t, err, "from a copy of this data directory")

	b = c.restartWith(b, Config{Listen: loopback() + ":0"})
	together(t, a, b)
	b.Close()
	restored, err := Open(dir, Config{})
	check(t, err)
	t.Cleanup(restored.Close)
	check(t, restored.Serve(c.commit))
	together(t, a, restored)
	if self := restored.Self(); self.Address != restored.listenAddress {
		t.Errorf("the restored node listens on %s, and is listed as %+v", restored.listenAddress, self)
	}
}
