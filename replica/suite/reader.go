// Package suite reads a container's map as a whole: from one representative if it is complete, and
// otherwise from a read quorum, taking the highest version of each key and gap.
package suite

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/record"
)

// ErrNoQuorum says that neither a complete representative nor a read quorum answered.
var ErrNoQuorum = errors.New("no read quorum")

// timeouts is how long the preferred node has before all are asked, and how long those have.
type timeouts struct{ preferred, all time.Duration }

var (
	foreground = timeouts{50 * time.Millisecond, 5 * time.Second}
	background = timeouts{time.Second, 10 * time.Second}
)

// raceEvery is how often all nodes are asked at once, to see which is the fastest now.
const raceEvery = 2 * time.Second

// raceWinner is the other node that gave the first full answer in the last race.
type raceWinner struct {
	node  string
	since time.Time
}

// Reader is safe for concurrent use.
type Reader struct {
	node                    wire.LocalNode
	forEntries, forPayloads atomic.Pointer[raceWinner]
}

// NewReader returns a Reader that runs on node.
func NewReader(node wire.LocalNode) *Reader { return &Reader{node: node} }

// ask returns either the one reply of a complete representative or the replies of a read quorum.
func (r *Reader) ask(ctx context.Context, read *wire.Read, p timeouts) ([]*wire.ReadReply, error) {
	rules := read.Point.GetRules()
	var replies []*wire.ReadReply
	voters := map[string]quorum.VoterID{}
	enough := poll(ctx, r, nodesOf(rules, true), p, &r.forEntries, func() wire.Call[*wire.ReadReply] { return read },
		func(node string, reply *wire.ReadReply) (done, alone bool) {
			if reply.Complete {
				replies = []*wire.ReadReply{reply}
				return true, true
			}
			replies, voters[node] = append(replies, reply), wire.VoterOf(reply)
			return quorum.Reads(rules, quorum.Tally(rules, voters, nil)), false
		})
	if !enough {
		return nil, errors.Join(ErrNoQuorum, ctx.Err())
	}
	return replies, nil
}

// poll puts a request to nodes until accept has had enough: to this one, then to the preferred one,
// and then to all the rest at once.
func poll[R wire.Reply](ctx context.Context, r *Reader, nodes []string, p timeouts, fastest *atomic.Pointer[raceWinner],
	request func() wire.Call[R], accept func(node string, reply R) (done, alone bool)) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan wire.Answer[R], len(nodes))
	waiting := 0
	askRest := func(only func(string) bool) {
		nodes = slices.DeleteFunc(slices.Clone(nodes), func(node string) bool {
			if !only(node) {
				return false
			}
			waiting++
			req := request()
			go func() { answers <- wire.Ask(ctx, r.node.Transport, node, p.all, req) }()
			return true
		})
	}
	everyone := func(string) bool { return true }
	askOthers := func() {
		if preferred := fastest.Load(); preferred != nil && time.Since(preferred.since) < raceEvery {
			askRest(func(node string) bool { return node == preferred.node })
		}
		if waiting == 0 {
			askRest(everyone)
		}
	}
	// This node's own disk may hang too.
	askRest(func(node string) bool { return node == r.node.Name })
	local := waiting > 0
	if !local {
		askOthers()
	}
	hedge := time.NewTimer(p.preferred)
	defer hedge.Stop()
	for waiting > 0 {
		select {
		case <-ctx.Done():
			return false
		case <-hedge.C:
		case a := <-answers:
			waiting--
			if a.Err != nil {
				break
			}
			done, alone := accept(a.Node, a.Reply)
			if alone && len(nodes) == 0 && a.Node != r.node.Name {
				fastest.Store(&raceWinner{a.Node, time.Now()})
			}
			if done {
				return true
			}
		}
		if local && waiting == 0 {
			hedge.Reset(p.preferred)
			askOthers()
		} else {
			askRest(everyone)
		}
		local = false
	}
	return false
}

func nodesOf(rules *record.Rules, witnesses bool) (nodes []string) {
	for _, m := range rules.GetMembers() {
		if witnesses || !m.Witness {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}
