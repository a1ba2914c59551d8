package session

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"votefs/replica/wire"
	"votefs/store/base/wake"
)

// Owner returns the name under which this session holds what outlives its cache locks, such as
// advisory locks. It changes only if the session has been silent for long and found Dead. It is
// valid after any successful Run.
func (s *Session) Owner() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.owner
}

func (s *Session) setLockTerm(lockTerm uint64) {
	s.expired = s.expired || s.lost && lockTerm != s.lockTerm
	s.lockTerm, s.owner = lockTerm, fmt.Sprintf("%x.%x.%s", s.instance, lockTerm, s.name)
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
		err := s.wait(ctx, func() bool { return s.stream != nil })
		l := s.stream
		s.mu.Unlock()
		if err != nil {
			return false, err
		}
		if a := wire.Ask(ctx, s.node.Transport, l.node, wire.LeaseTime, inquire); a.Err == nil {
			return a.Reply.Ended, nil
		}
		if !wake.Sleep(ctx, retryDelay) {
			return false, context.Cause(ctx)
		}
	}
}
