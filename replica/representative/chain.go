// A batch whose payloads come along a chain reaches the store only once they are all here and verified, and in its turn.

package representative

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	// Two fetches at a time keep a link busy. More would only delay the oldest.
	maxFetches = 2
	// A source has sourcePatience for a batch. Every probeEvery it must show within as long that it is still there.
	sourcePatience = 2 * time.Second
	probeEvery     = 250 * time.Millisecond
	// One that fails is bypassed, and for twice as long each time.
	firstBypass, maxBypass = 2 * time.Second, time.Minute
)

var errNoPayloads = errors.New("the coordinator no longer has a batch's payloads")

// chainIntake passes a stream's Appends on in their order, each with its payloads.
type chainIntake struct {
	node        wire.LocalNode
	coordinator string
	fail        context.CancelCauseFunc // ends the stream
	pass        func(*wire.Append) error
	fetches     chan struct{} // has an element for each that is under way
	passed      chan struct{} // closed once the last Append taken has been dealt with

	mu       sync.Mutex // guards bypassed; nothing is called under it
	bypassed map[string]bypass
}

type bypass struct{ until, length time.Duration }

func newChainIntake(node wire.LocalNode, coordinator string, fail context.CancelCauseFunc, pass func(*wire.Append) error) *chainIntake {
	in := &chainIntake{
		node: node, coordinator: coordinator, fail: fail, pass: pass,
		fetches: make(chan struct{}, maxFetches), passed: make(chan struct{}), bypassed: map[string]bypass{},
	}
	close(in.passed)
	return in
}

// take is for one goroutine. ctx is the stream's, and nothing is passed on once that has ended.
func (in *chainIntake) take(ctx context.Context, a *wire.Append) {
	if a.Source == "" {
		select {
		case <-in.passed:
			in.finish(ctx, a)
			return
		default:
		}
	} else {
		in.fetches <- struct{}{}
	}
	before, passed := in.passed, make(chan struct{})
	in.passed = passed
	go func() {
		defer close(passed)
		if a.Source != "" {
			a = &wire.Append{Committed: a.Committed, Batch: a.Batch, Seen: a.Seen, Payloads: in.gather(ctx, a.Batch, a.Source)}
			<-in.fetches
		}
		<-before
		in.finish(ctx, a)
	}()
}

func (in *chainIntake) finish(ctx context.Context, a *wire.Append) {
	if ctx.Err() != nil {
		return
	}
	if err := in.pass(a); err != nil {
		in.fail(err)
	}
}

// gather returns all of a batch's payloads, or ends the stream.
func (in *chainIntake) gather(ctx context.Context, b *record.Batch, source string) [][]byte {
	refs, data := make([]*record.Ref, len(b.GetFresh())), make([][]byte, len(b.GetFresh()))
	for i, fresh := range b.GetFresh() {
		refs[i] = fresh.GetRef()
	}
	in.node.FindPending(refs, data)
	if source != in.coordinator && !in.isBypassed(source) {
		brief, cancel := context.WithTimeout(ctx, sourcePatience)
		go func() {
			defer cancel()
			for wake.Sleep(brief, probeEvery) && wire.Ask(brief, in.node.Transport, source, probeEvery, &wire.Probe{}).Err == nil {
			}
		}()
		if err := in.fetch(brief, source, b.GetVersion(), refs, data); err != nil && ctx.Err() == nil {
			in.node.Log.Debug("a copy is slow to pass data on, so it is bypassed for a while", "copy", source, "error", err)
			in.bypass(source)
		}
		cancel()
	}
	if err := in.fetch(ctx, in.coordinator, b.GetVersion(), refs, data); err != nil {
		in.fail(err)
	} else if slices.ContainsFunc(data, func(d []byte) bool { return d == nil }) {
		in.fail(errNoPayloads)
	}
	return data
}

// fetch fills those empty places in data that node can.
func (in *chainIntake) fetch(ctx context.Context, node string, version uint64, refs []*record.Ref, data [][]byte) error {
	for more := true; more; {
		request, places := &wire.Fetch{Version: version}, map[string]int{}
		for i, ref := range refs {
			if data[i] == nil {
				request.Refs, places[ref.GetId()] = append(request.Refs, ref), i
			}
		}
		if len(places) == 0 {
			return nil
		}
		reply, err := wire.Invoke(ctx, in.node.Transport, node, request)
		if err != nil {
			return err
		}
		bytes := 0
		for _, p := range reply.Payloads {
			if i, asked := places[p.Id]; asked && refs[i].Matches(p.Data) {
				data[i], bytes = p.Data, bytes+len(p.Data)
			}
		}
		more = bytes >= wire.MaxFetchBytes
	}
	return nil
}

func (in *chainIntake) isBypassed(node string) bool {
	now := in.node.Now()
	in.mu.Lock()
	defer in.mu.Unlock()
	return now < in.bypassed[node].until
}

func (in *chainIntake) bypass(node string) {
	now := in.node.Now()
	in.mu.Lock()
	defer in.mu.Unlock()
	if b := in.bypassed[node]; now >= b.until {
		length := firstBypass
		if b.length != 0 && now < b.until+maxBypass {
			length = min(2*b.length, maxBypass)
		}
		in.bypassed[node] = bypass{now + length, length}
	}
}
