package boot

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// There is one method, whose messages are JSON documents. The version is in the service's name.
const (
	serviceName = "votefs.Boot.v1"
	callMethod  = "/" + serviceName + "/Call"
)

type request struct {
	Records records `json:"records,omitempty"`
	Renew   bool    `json:"renew,omitempty"`
	// All asks for every record. The caller may have lost, with its disk, what it once acknowledged.
	All bool `json:"all,omitempty"`
	// Refuse names a node, whose record is in Records, to be refused its life lease. With Poll, the
	// grantor only says whether it would.
	Refuse string `json:"refuse,omitempty"`
	Poll   bool   `json:"poll,omitempty"`
	// Probe names a node that the receiver is to call.
	Probe string `json:"probe,omitempty"`
	// Want names nodes of the receiver's segment whose ghosts the caller needs.
	Want []string `json:"want,omitempty"`
	// Report asks for the receiver's state, as of now and not of its last tick.
	Report bool `json:"report,omitempty"`
}

type reply struct {
	Records records `json:"records,omitempty"`
	Saved   bool    `json:"saved,omitempty"` // the request's records are on disk
	Store   uint64  `json:"store,omitempty"` // the identity of the table that answers
	Granted bool    `json:"granted,omitempty"`
	Refused bool    `json:"refused,omitempty"`
	// Answers is whether the probed node did, and Begun its last incarnation known before the probe.
	Answers bool    `json:"answers,omitempty"`
	Begun   uint64  `json:"begun,omitempty"`
	Report  *report `json:"report,omitempty"`
}

// Register lets peers call the service. caller names the member that made a call.
func (s *Service) Register(server grpc.ServiceRegistrar, caller func(context.Context) (node string, ok bool)) {
	handler := func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		from, ok := caller(ctx)
		if !ok {
			return nil, errors.New("the caller is not a member of this cluster")
		}
		var in wrapperspb.BytesValue
		if err := decode(&in); err != nil {
			return nil, err
		}
		req := new(request)
		if err := json.Unmarshal(in.GetValue(), req); err != nil {
			return nil, err
		}
		reply, err := s.handle(ctx, from, req)
		if err != nil {
			return nil, err
		}
		out, err := json.Marshal(reply)
		return wrapperspb.Bytes(out), err
	}
	server.RegisterService(&grpc.ServiceDesc{ServiceName: serviceName, Methods: []grpc.MethodDesc{{MethodName: "Call", Handler: handler}}}, nil)
}

func (s *Service) call(ctx context.Context, node string, timeout time.Duration, req *request) (*reply, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if node == s.config.Node {
		return s.handle(ctx, node, req)
	}
	conn, err := s.config.Conn(node)
	if err != nil {
		return nil, err
	}
	in, err := json.Marshal(req)
	if err != nil {
		return nil, err
	}
	var out wrapperspb.BytesValue
	if err := conn.Invoke(ctx, callMethod, wrapperspb.Bytes(in), &out); err != nil {
		return nil, err
	}
	reply := new(reply)
	return reply, json.Unmarshal(out.GetValue(), reply)
}

// rebuffed reports whether a call failed because the peer, which is alive, takes this node for removed.
func rebuffed(err error) bool { return status.Code(err) == codes.PermissionDenied }

type answer struct {
	node  string
	reply *reply // nil if the call failed
}

// ask calls all nodes at once. Each answers on the channel within timeout.
func (s *Service) ask(ctx context.Context, nodes []string, timeout time.Duration, req *request) <-chan answer {
	answers := make(chan answer, len(nodes))
	for _, node := range nodes {
		go func() {
			reply, err := s.call(ctx, node, timeout, req)
			if err != nil {
				reply = nil
			}
			answers <- answer{node, reply}
		}()
	}
	return answers
}

// gather is ask, and returns the replies of those that answered.
func (s *Service) gather(ctx context.Context, nodes []string, timeout time.Duration, req *request) map[string]*reply {
	answers, replies := s.ask(ctx, nodes, timeout, req), map[string]*reply{}
	for range nodes {
		if a := <-answers; a.reply != nil {
			replies[a.node] = a.reply
		}
	}
	return replies
}

func (s *Service) handle(ctx context.Context, from string, req *request) (*reply, error) {
	if req.Report || req.Probe != "" || s.pace(tick) > tick { // a dormant view may not know the caller
		s.tend()
	}
	reply, err := s.answer(from, req)
	if err == nil && req.Probe != "" {
		_, failure := s.call(ctx, req.Probe, downProbeTimeout, &request{})
		reply.Answers = failure == nil || rebuffed(failure)
	}
	return reply, err
}

func (s *Service) answer(from string, req *request) (*reply, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.links[from]
	switch {
	case s.ctx.Err() != nil:
		return nil, errors.New("this node is stopping")
	case l == nil && from != s.config.Node:
		// A peer that hears a pledge from us must be among those whom we later ask for release.
		return nil, fmt.Errorf("the boot service has not yet heard of node %s", from)
	}
	reply := &reply{Saved: s.learn(req.Records) == nil, Store: s.table.id}
	if l != nil {
		l.failing = false
	}
	for _, name := range req.Want {
		if wanted := s.links[name]; wanted != nil {
			wanted.wantedUntil = s.config.Clock() + wantTime
		}
	}
	if reply.Saved && req.Renew && l != nil {
		reply.Granted = s.grant(l, req.Records[from].Incarnation)
	}
	if reply.Saved && req.Refuse != "" {
		reply.Refused = s.refuse(req.Refuse, req.Records[req.Refuse], req.Poll)
	}
	s.react()
	if req.Probe != "" {
		reply.Begun = s.begun(req.Probe)
	}
	if req.Report {
		reply.Report = s.report()
	}
	if reply.Records = (records{}); req.All {
		reply.Records = s.table.since(0)
	}
	for _, name := range []string{s.config.Node, from, req.Refuse} {
		if r, ok := s.table.records[name]; ok {
			reply.Records[name] = r
		}
	}
	return reply, nil
}
