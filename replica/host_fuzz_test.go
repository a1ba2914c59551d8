package replica_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/replica"
	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/memdisk"
	"votefs/store/record"
)

// alone is the disks, boot service and network of a node whose peers never answer.
type alone struct{}

var errAlone = errors.New("no peer answers")

func (alone) List() ([]string, error)           { return nil, nil }
func (alone) Open(string) (*store.Store, error) { return store.New(memdisk.New(func() {})) }
func (alone) Remove(string) error               { return nil }
func (alone) Incarnation() uint64               { return 1 }
func (alone) Ghosts() map[string]uint64         { return nil }

type unreachable struct{}

func (unreachable) Call(context.Context, string, string, *wire.Request, wire.Reply) error {
	return errAlone
}

func (unreachable) Open(context.Context, string, string) (wire.Stream, error) { return nil, errAlone }

// A script is messages, each after a byte that says what it is and one that gives its length.
const (
	isFrame = 1 << iota
	opensStream
	toFollower // and not to the container that the node coordinates
)

func script(flags byte, messages ...proto.Message) (text []byte) {
	for _, m := range messages {
		kind := flags
		if frame, ok := m.(*wire.Frame); ok {
			if kind |= isFrame; frame.Follow != nil || frame.Hello != nil {
				kind |= opensStream
			}
		}
		encoded, _ := proto.Marshal(m)
		text = append(append(text, kind, byte(len(encoded))), encoded...)
	}
	return text
}

func seedScripts(f *testing.F) {
	data := []byte("data")
	ref := &record.Ref{Id: "p", Size: uint32(len(data)), Crc: record.Checksum(data)}
	payloads := []*wire.Payload{{Id: ref.Id, Data: data}}
	entry := &record.Entry{Key: "k", Version: 2, Value: []byte("v"), Payloads: []*record.Ref{ref}}
	keys := &wire.Range{Lo: "a", Hi: "z"}
	table := []*record.Epoch{{Number: 1, First: 1}}
	rules := &record.Rules{Generation: 2, R: 1, W: 2, Members: []*record.Member{{Node: "a", Votes: 1}, {Node: "b", Votes: 1}}}
	point := &record.Point{Version: 2, Epochs: table, Rules: rules}
	id := &wire.Identity{Name: "b/m", Instance: 1}
	session := []proto.Message{
		&wire.Frame{Hello: &wire.Hello{Session: id, Attempt: 1, Read: []*wire.Range{keys}}},
		&wire.Frame{Acquire: &wire.Acquire{Id: 1, Locks: []*wire.Lock{{Need: keys, Want: keys, Write: true}}}},
		&wire.Frame{Ship: &wire.Ship{Txns: []*wire.Txn{{Seq: 1, Puts: []*record.Entry{entry}, Payloads: payloads}}}},
	}
	following := []proto.Message{
		&wire.Frame{Follow: &wire.Follow{Epoch: 1, Table: table, Oldest: 1, Attempt: 1}},
		&wire.Frame{Append: &wire.Append{Batch: &record.Batch{Epoch: 1, Version: 1, Rules: rules}}},
		&wire.Frame{Append: &wire.Append{Committed: 1, Payloads: [][]byte{data}, Batch: &record.Batch{
			Epoch: 1, Version: 2, Facts: &record.Facts{Entries: []*record.Entry{entry}}, Fresh: []*record.Owned{{Owner: "k", Ref: ref}},
		}}},
	}
	for _, last := range []proto.Message{
		&wire.Frame{Ship: &wire.Ship{Txns: []*wire.Txn{{Seq: 2, Clears: []*wire.Range{keys}}}}},
		&wire.Frame{Release: &wire.Release{Id: 1, Keys: keys}},
		&wire.Frame{Bye: true},
		&wire.Frame{Append: &wire.Append{Committed: 3, Batch: &record.Batch{Epoch: 1, Version: 3, Facts: &record.Facts{
			Entries: []*record.Entry{{Key: record.Low}, {Key: record.High}}, Gaps: []*record.Gap{{Low: record.Low, High: record.High, Version: 3}},
		}}}},
		&wire.Request{Probe: &wire.Probe{}},
		&wire.Request{Prepare: &wire.Prepare{Epoch: 2, Point: point}},
		&wire.Request{Heartbeat: &wire.Heartbeat{Epoch: 1, Resign: true, Transferee: "a", Point: point, Table: table}},
		&wire.Request{Read: &wire.Read{Point: point, Scan: &wire.Scan{Keys: keys, Limit: 9}}},
		&wire.Request{Read: &wire.Read{Neighbour: &wire.Neighbour{Key: "k", Up: true, Second: true, End: "z"}}},
		&wire.Request{Read: &wire.Read{Changes: &wire.Changes{Since: 1, From: "a"}}},
		&wire.Request{Fetch: &wire.Fetch{Refs: []*record.Ref{ref}}},
		&wire.Request{Renew: &wire.Renew{Session: id}},
		&wire.Request{Inquire: &wire.Inquire{Name: id.Name, Instance: 1}},
		&wire.Request{Survey: &wire.Survey{}},
		&wire.Request{Supply: &wire.Supply{Point: point, Payloads: payloads}},
		&wire.Request{Change: rules},
		&wire.Request{Leave: true},
		&wire.Request{Create: true},
		&wire.Request{Place: &wire.Place{Rules: rules}},
		&wire.Request{Recover: []string{"a"}},
		&wire.Request{Scrub: &wire.Scrub{}},
	} {
		f.Add(append(script(0, session...), script(0, last)...))
		f.Add(append(script(toFollower, following...), script(toFollower, last)...))
	}
}

// FuzzHost requires that nothing a member sends makes a node panic or hang, or harms another container.
func FuzzHost(f *testing.F) {
	seedScripts(f)
	f.Fuzz(func(t *testing.T, text []byte) {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			host, err := replica.Start(replica.Config{
				Node: "a", Incarnation: 1, Stores: alone{}, Boot: alone{}, Network: unreachable{},
				Peers:          func() []string { return []string{"a", "b"} },
				DesiredMembers: func() []*record.Member { return nil },
				Clock:          func() time.Duration { return time.Hour + time.Since(began) },
				Log:            slog.New(slog.DiscardHandler),
			})
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = host.Close() }()
			play(t.Context(), host, text, lead(t, host, "led"))
			lead(t, host, "another")
		})
	})
}

// lead founds a container, and returns the epoch in which the node comes to coordinate it.
func lead(t *testing.T, host *replica.Host, container string) uint64 {
	_, err := host.Call(t.Context(), "b", container, &wire.Request{Create: true})
	for try := 0; try < 50 && err == nil; try++ {
		time.Sleep(100 * time.Millisecond)
		var reply wire.Reply
		reply, err = host.Call(t.Context(), "b", container, &wire.Request{Probe: &wire.Probe{}})
		if probed, _ := reply.(*wire.ProbeReply); probed.GetCoordinatorEpoch() != 0 {
			return probed.CoordinatorEpoch
		}
	}
	t.Fatalf("the node does not coordinate %s: %v", container, err)
	return 0
}

func play(ctx context.Context, host *replica.Host, text []byte, epoch uint64) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var stream wire.Stream
	for steps := 0; len(text) >= 2 && steps < 32; steps++ {
		kind, end := text[0], min(len(text), 2+int(text[1]))
		encoded, container := text[2:end], "led"
		if text = text[end:]; kind&toFollower != 0 {
			container = "followed"
		}
		if req := new(wire.Request); kind&isFrame == 0 && proto.Unmarshal(encoded, req) == nil {
			if req.Renew != nil {
				req.Renew.Epoch ^= epoch // which is random, so that no script could name it
			}
			bounded, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
			_, _ = host.Call(bounded, "b", container, req)
			cancel()
		} else if frame := new(wire.Frame); kind&isFrame != 0 && proto.Unmarshal(encoded, frame) == nil {
			if frame.Hello != nil {
				frame.Hello.Epoch ^= epoch
			}
			if stream == nil || kind&opensStream != 0 {
				stream = wire.Direct(ctx, func(ctx context.Context, s wire.Stream) error { return host.Serve(ctx, container, s) })
			}
			_ = stream.Send(frame)
		}
		time.Sleep(10 * time.Millisecond)
	}
	time.Sleep(1500 * time.Millisecond) // in which a lease runs out, and the node may campaign on what it was told
}

func (alone) Salvage(string) error     { return nil }
func (alone) SetAside(string) error    { return nil }
func (alone) RemoveAside(string) error { return nil }
