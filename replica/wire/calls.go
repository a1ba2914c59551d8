package wire

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/store/record"
)

// Reply is one of the messages whose names end in Reply. Only transports see it as such.
type Reply = proto.Message

// Call is a request that is answered by an R.
type Call[R Reply] interface {
	// encode returns the request as it is sent, and an empty reply.
	encode() (*Request, R)
}

// The calls that are plain fields of a Request.
type (
	// Change asks the coordinator to put a layout in force, and waits until it is.
	Change struct{ Layout *record.Rules }
	// Leave tells the coordinator that the caller is stopping, and waits until it may.
	Leave struct{}
	// Create makes a node the only copy of a new container.
	Create struct{}
	// Recover makes a copy coordinate the survivors, though they are no quorum.
	Recover struct{ Survivors []string }
)

func (m *Probe) encode() (*Request, *ProbeReply)     { return &Request{Probe: m}, &ProbeReply{} }
func (m *Place) encode() (*Request, *PlaceReply)     { return &Request{Place: m}, &PlaceReply{} }
func (m *Scrub) encode() (*Request, *ScrubReply)     { return &Request{Scrub: m}, &ScrubReply{} }
func (m *Prepare) encode() (*Request, *PrepareReply) { return &Request{Prepare: m}, &PrepareReply{} }
func (m *Survey) encode() (*Request, *SurveyReply)   { return &Request{Survey: m}, &SurveyReply{} }
func (m *Read) encode() (*Request, *ReadReply)       { return &Request{Read: m}, &ReadReply{} }
func (m *Fetch) encode() (*Request, *FetchReply)     { return &Request{Fetch: m}, &FetchReply{} }
func (m *Supply) encode() (*Request, *EmptyReply)    { return &Request{Supply: m}, &EmptyReply{} }
func (m *Renew) encode() (*Request, *RenewReply)     { return &Request{Renew: m}, &RenewReply{} }
func (m *Inquire) encode() (*Request, *InquireReply) { return &Request{Inquire: m}, &InquireReply{} }
func (Leave) encode() (*Request, *EmptyReply)        { return &Request{Leave: true}, &EmptyReply{} }
func (Create) encode() (*Request, *EmptyReply)       { return &Request{Create: true}, &EmptyReply{} }
func (c Change) encode() (*Request, *ChangeReply)    { return &Request{Change: c.Layout}, &ChangeReply{} }
func (c Recover) encode() (*Request, *ChangeReply) {
	return &Request{Recover: c.Survivors}, &ChangeReply{}
}
func (m *Heartbeat) encode() (*Request, *HeartbeatReply) {
	return &Request{Heartbeat: m}, &HeartbeatReply{}
}

// WithSeen adds the write counts that the caller has observed to a Probe, a Prepare or a Heartbeat.
func WithSeen[R Reply](call Call[R], seen []*record.WriteCount) Call[R] {
	return withSeen[R]{call, seen}
}

type withSeen[R Reply] struct {
	call Call[R]
	seen []*record.WriteCount
}

func (w withSeen[R]) encode() (*Request, R) {
	req, empty := w.call.encode()
	req.Seen = w.seen
	return req, empty
}

// Invoke calls one node, and waits for as long as ctx lasts. The reply is nil if the call fails.
func Invoke[R Reply](ctx context.Context, t Transport, node string, call Call[R]) (none R, err error) {
	req, empty := call.encode()
	reply, err := t.Call(ctx, node, req, empty)
	if err != nil {
		return none, err
	}
	return reply.(R), nil
}

// Answer is the outcome of a call to one node. Reply is nil if Err is not.
type Answer[R Reply] struct {
	Node  string
	Reply R
	Err   error
}

// Ask calls one node, and gives up after timeout.
func Ask[R Reply](ctx context.Context, t Transport, node string, timeout time.Duration, call Call[R]) Answer[R] {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	reply, err := Invoke(ctx, t, node, call)
	return Answer[R]{node, reply, err}
}

// AskAll calls all nodes at once, and returns the channel on which each will answer within timeout.
func AskAll[R Reply](ctx context.Context, t Transport, nodes []string, timeout time.Duration, call Call[R]) <-chan Answer[R] {
	answers := make(chan Answer[R], len(nodes))
	for _, node := range nodes {
		go func() { answers <- Ask(ctx, t, node, timeout, call) }()
	}
	return answers
}
