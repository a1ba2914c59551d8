// A session's owner name stands for one lock term of one instance. Once a coordinator has ended that term, the owner
// commits nothing more, so others may take its advisory locks (weighted voting 4.5, breaking locks).

package session

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"votefs/replica/wire"
	"votefs/store/base/wake"
)

// identity is what coordinators know a session by.
type identity struct {
	name       string
	instance   uint64 // higher for each successor with the same name
	generation uint64 // higher after each break
	lockTerm   uint64 // higher each time that its advisory locks were forfeit
	owner      string // "" until it is first welcomed
	epoch      uint64 // of the last coordinator that it called
	attempts   uint64 // how many streams it has opened
}

func (id *identity) wire() *wire.Identity {
	return &wire.Identity{Name: id.name, Instance: id.instance, Generation: id.generation}
}

func (id *identity) setLockTerm(term uint64) {
	id.lockTerm, id.owner = term, fmt.Sprintf("%x.%x.%s", id.instance, term, id.name)
}

// Owner returns the name under which this session holds what outlives its cache locks, such as
// advisory locks. It changes only if the session has been silent for long and found Dead. It is
// valid after any successful Run.
func (s *Session) Owner() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.id.owner
}
func parseOwner(owner string) (*wire.Inquire, error) {
	if parts := strings.SplitN(owner, ".", 3); len(parts) == 3 {
		instance, err1 := strconv.ParseUint(parts[0], 16, 64)
		lockTerm, err2 := strconv.ParseUint(parts[1], 16, 64)
		if err1 == nil && err2 == nil {
			return &wire.Inquire{Name: parts[2], Instance: instance, LockTerm: lockTerm}, nil
		}
	}
	return nil, fmt.Errorf("%q is not the name of an owner", owner)
}

// NameOf returns the name of an owner's session, which its successors share.
func NameOf(owner string) string {
	inquire, _ := parseOwner(owner)
	return inquire.GetName()
}

// Dead reports whether owner has closed, restarted, or been silent for ten seconds. Once true, it
// stays true, and that owner commits nothing more.
func (s *Session) Dead(ctx context.Context, owner string) (bool, error) {
	inquire, err := parseOwner(owner)
	if err != nil {
		return false, err
	}
	for {
		s.mu.Lock()
		err := s.waitLocked(ctx, func() bool { return s.stream != nil })
		st := s.stream
		s.mu.Unlock()
		if err != nil {
			return false, err
		}
		if a := wire.Ask(ctx, s.node.Transport, st.node, wire.LeaseTime, inquire); a.Err == nil {
			return a.Reply.Ended, nil
		}
		if !wake.Sleep(ctx, retryDelay) {
			return false, context.Cause(ctx)
		}
	}
}
