// Rules change only through the coordinator, under a write quorum of the old ones (weighted voting 4.6). Recover is the
// one exception, and begins a new era so that the old history cannot be taken for this one.

package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/replica/coordinator"
	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const changeRetry = 100 * time.Millisecond

// SetRules puts a layout in force, from any node, and leaves it alone when nodes join. A layout gives
// the members' nodes, votes, kinds and segments, in order of rank, and the rules' r, w, least copies,
// protocol and upgrade time. It waits, through takeovers, for as long as the newcomers take to fill.
// If ctx ends first, either the old rules or the new are in force.
func (c *Container) SetRules(ctx context.Context, layout *record.Rules) error {
	if err := quorum.Check(layout); err != nil {
		return err
	}
	layout = proto.CloneOf(layout)
	layout.Pinned = true
	for pause := changeRetry / 16; ; pause = min(pause+pause/2, changeRetry) {
		if node, _ := c.findCoordinator(ctx); node != "" {
			if reply, err := wire.Invoke(ctx, c.node.Transport, node, wire.Change{Layout: layout}); err == nil && reply.Refusal != "" {
				return errors.New(reply.Refusal)
			} else if err == nil {
				return nil
			}
		}
		if !wake.Sleep(ctx, pause) {
			return context.Cause(ctx)
		}
	}
}

func change(ctx context.Context, coord *coordinator.Coordinator, layout *record.Rules) (*wire.ChangeReply, error) {
	err := quorum.Check(layout)
	if err == nil {
		if err = coord.ChangeRules(ctx, layout); !errors.Is(err, coordinator.ErrOverruled) {
			return &wire.ChangeReply{}, err
		}
	}
	return &wire.ChangeReply{Refusal: err.Error()}, nil
}

// Create founds a container whose id has never been used, and gives it a layout. Calling it again with
// the same layout finishes what an interrupted call began.
func (c *Container) Create(ctx context.Context, layout *record.Rules) error {
	if err := quorum.Check(layout); err != nil {
		return err
	}
	for _, reply := range askAll(ctx, c.node.Transport, c.node.Peers(), &wire.Probe{}) {
		if reply.Point.GetRules() != nil {
			return c.SetRules(ctx, layout)
		}
	}
	first := layout.Members[slices.IndexFunc(layout.Members, quorum.MayCoordinate)].Node
	if _, err := wire.Invoke(ctx, c.node.Transport, first, wire.Create{}); err != nil {
		return fmt.Errorf("cannot start the container on %s: %w", first, err)
	}
	return c.SetRules(ctx, layout)
}

// recoverRequest asks the goroutine that campaigns to take over without a quorum.
type recoverRequest struct {
	survivors []string
	result    chan error
}

// Recover goes on with the representatives that answer, though they are no quorum: each gets one vote,
// under default rules. Writes that only the others had are lost, and so the others must be gone for good.
// It is also the way on for a quorum that lacks payloads which only those others had. Reading such a
// file then fails, until it is removed or overwritten.
func (c *Container) Recover(ctx context.Context) error {
	status := c.Status(ctx, "")
	lacking := slices.ContainsFunc(status.Representatives, func(r MemberStatus) bool { return r.Wanted > 0 })
	if status.Writable && !lacking {
		return errors.New("the container has a quorum, so there is nothing to recover: use `container set` to change its rules")
	}
	var members []*record.Member
	var survivors []string
	best := MemberStatus{}
	for _, r := range status.Representatives {
		if r.State == Down || r.State == Ghost || r.Joining {
			continue
		}
		m := status.Rules.Member(r.Node)
		members, survivors = append(members, &record.Member{Node: m.Node, Votes: 1, Witness: m.Witness, Segment: m.Segment}), append(survivors, m.Node)
		if !m.Witness && (best.Node == "" || r.Version > best.Version) {
			best = r
		}
	}
	if best.Node == "" {
		return errors.New("no copy answers, so there is no data to recover: start a node that has a copy")
	}
	if !status.Writable {
		if reply, err := wire.Invoke(ctx, c.node.Transport, best.Node, wire.Recover{Survivors: survivors}); err != nil {
			return fmt.Errorf("cannot recover on %s: %w", best.Node, err)
		} else if reply.Refusal != "" {
			return errors.New(reply.Refusal)
		}
	}
	if quorum.Check(quorum.Default(members)) != nil {
		members = slices.DeleteFunc(members, func(m *record.Member) bool { return m.Witness })
	}
	// Every surviving copy stays one, so whatever payloads there are can be repaired afterwards.
	layout := quorum.Default(members)
	layout.Forfeit = true
	return c.SetRules(ctx, layout)
}

func (c *Container) recoverHere(ctx context.Context, survivors []string) (*wire.ChangeReply, error) {
	s := c.local.Load()
	if s == nil {
		return nil, wire.ErrUnexpected
	}
	r := recoverRequest{survivors, make(chan error, 1)}
	select {
	case s.recoveries <- r:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if err := <-r.result; err != nil {
		return &wire.ChangeReply{Refusal: err.Error()}, nil
	}
	return &wire.ChangeReply{}, nil
}
