package quorum

// Which rules are allowed (weighted voting 3.2; witnesses 3.3): every write quorum meets every read quorum and every
// other write quorum, and no quorum is witnesses alone.

import (
	"errors"
	"fmt"
	"slices"

	"votefs/store/record"
)

// Default returns the rules that a container has until an operator sets others: majorities, and with
// two voters, whose majority is both, dynamic voting with ghosts.
func Default(members []*record.Member) *record.Rules {
	rules, voters, total := &record.Rules{Members: members}, 0, uint32(0)
	for _, m := range members {
		total += m.Votes
		if m.Votes > 0 {
			voters++
		}
	}
	if voters == 2 {
		rules.Protocol = record.Protocol_DYNAMIC_GHOSTS
	} else {
		rules.W = total/2 + 1
		rules.R = rules.W
	}
	return rules
}

// Check refuses rules under which a read could miss a write, two writes could miss each other, or
// nothing could ever be done. It names the nearest valid choice.
func Check(rules *record.Rules) error {
	var total, witnessed uint64
	copies := 0
	for i, m := range rules.GetMembers() {
		switch {
		case slices.ContainsFunc(rules.Members[:i], func(o *record.Member) bool { return o.Node == m.Node }):
			return fmt.Errorf("node %s is named twice: name it once", m.Node)
		case m.Witness && m.Votes == 0:
			return fmt.Errorf("witness %s would have neither data nor votes: give it a vote, or leave it out", m.Node)
		case m.Witness:
			witnessed += uint64(m.Votes)
		case m.Votes > 0:
			copies++
		}
		total += uint64(m.Votes)
	}
	r, w := uint64(rules.GetR()), uint64(rules.GetW())
	switch {
	case total == 0:
		return errors.New("no representative has a vote: give one a vote")
	case copies == 0:
		return errors.New("no voter would have the data: make one of the witnesses a copy")
	case MinCopies(rules) > copies:
		return fmt.Errorf("a write would need %d copies, and only %d vote: use min-copies %d or less", MinCopies(rules), copies, copies)
	case HasBlock(rules) && r+w > 0:
		return fmt.Errorf("under %s, quorums are majorities of the block: leave out r and w, or use weighted or ghosts", Name(rules.Protocol))
	case HasBlock(rules) && 2*witnessed > total:
		return fmt.Errorf("the witnesses' %d of %d votes would be a quorum with no data: give them %d at most", witnessed, total, total-witnessed)
	case HasBlock(rules):
		return nil
	case r > total || w > total:
		return fmt.Errorf("r = %d and w = %d, but there are only %d votes: use r = %d and w = %d", r, w, total, min(r, total), min(w, total))
	case 2*w <= total:
		return fmt.Errorf("with w = %d of %d votes, two writes could miss each other: use w = %d or more", w, total, total/2+1)
	case r+w <= total:
		return fmt.Errorf("with r = %d and w = %d of %d votes, a read could miss a write: use r = %d or more", r, w, total, total-w+1)
	case witnessed >= min(r, w):
		return fmt.Errorf("the witnesses' %d votes would be a quorum with no data: use r = %d and w = %d, or give the copies more of the votes",
			witnessed, max(r, witnessed+1), max(w, witnessed+1))
	}
	return nil
}
