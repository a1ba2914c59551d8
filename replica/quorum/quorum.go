// Package quorum is the arithmetic of weighted voting. It is pure, and the only place that decides
// whether rules are safe and whether a set of representatives is a quorum.
package quorum

import (
	"errors"
	"fmt"
	"slices"

	"votefs/store/record"
)

// Set says which representatives are counted.
type Set func(*record.Member) bool

// Disks returns the Set of the representatives that answered, given the disk that each node named.
// A node with another disk than the rules name has lost what it voted for, and does not count.
func Disks(answered map[string]uint64) Set {
	return func(m *record.Member) bool {
		disk, ok := answered[m.Node]
		return ok && disk == m.Disk
	}
}

// Votes returns the votes of the members of set.
func Votes(rules *record.Rules, set Set) (votes uint64) {
	for _, m := range rules.GetMembers() {
		if set(m) {
			votes += uint64(m.Votes)
		}
	}
	return votes
}

// Total returns the votes of all members.
func Total(rules *record.Rules) uint64 {
	return Votes(rules, func(*record.Member) bool { return true })
}

// Reads reports whether set is a read quorum.
func Reads(rules *record.Rules, set Set) bool { return reaches(rules, set, rules.GetR()) }

// Writes reports whether set is a write quorum.
func Writes(rules *record.Rules, set Set) bool { return reaches(rules, set, rules.GetW()) }

// Elects reports whether set can choose a coordinator, which takes both quorums.
func Elects(rules *record.Rules, set Set) bool { return Reads(rules, set) && Writes(rules, set) }

func reaches(rules *record.Rules, set Set, needed uint32) bool {
	return needed > 0 && Votes(rules, set) >= uint64(needed)
}

// Reach returns the highest value that every member of some write quorum has attained, or zero.
func Reach[T ~uint64 | ~int64](rules *record.Rules, value func(*record.Member) T) (reach T) {
	for _, candidate := range rules.GetMembers() {
		if v := value(candidate); v > reach && Writes(rules, func(m *record.Member) bool { return value(m) >= v }) {
			reach = v
		}
	}
	return reach
}

// Majority returns rules in which a majority of the votes writes, and the fewest that are then safe read.
func Majority(members []*record.Member) *record.Rules {
	rules := &record.Rules{Members: members}
	total := uint32(Total(rules))
	rules.W = total/2 + 1
	rules.R = total + 1 - rules.W
	return rules
}

// Check refuses rules under which a read could miss a write, two writes could miss each other, or
// nothing could ever be done.
func Check(rules *record.Rules) error {
	for i, m := range rules.GetMembers() {
		if slices.ContainsFunc(rules.Members[:i], func(o *record.Member) bool { return o.Node == m.Node }) {
			return fmt.Errorf("node %s is named twice: name it once", m.Node)
		}
	}
	total, r, w := Total(rules), uint64(rules.GetR()), uint64(rules.GetW())
	switch {
	case total == 0:
		return errors.New("no representative has a vote: give one a vote")
	case r > total || w > total:
		return fmt.Errorf("r = %d and w = %d, but there are only %d votes: neither may be higher", r, w, total)
	case 2*w <= total:
		return fmt.Errorf("with w = %d of %d votes, two writes could miss each other: use w = %d or more", w, total, total/2+1)
	case r+w <= total:
		return fmt.Errorf("with r = %d and w = %d of %d votes, a read could miss a write: use r = %d or more", r, w, total, total-w+1)
	}
	return nil
}
