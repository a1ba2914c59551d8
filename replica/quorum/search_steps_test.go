package quorum_test

import (
	"fmt"
	"slices"

	"votefs/replica/quorum"
	"votefs/store/record"
)

type step struct {
	before *step
	verb   string
	epoch  int32
	sites  group
	change *record.Rules
	result string
}

func (st *step) String() string {
	if st == nil {
		return ""
	}
	line := fmt.Sprintf("%s %s", st.sites, st.verb)
	if st.epoch != 0 {
		line += fmt.Sprintf(" epoch %d", st.epoch)
	}
	if st.change != nil {
		line += " with the rules " + quorum.Name(st.change.Protocol)
		for _, m := range st.change.Members {
			if quorum.Votes(m) {
				line += fmt.Sprintf(" %s#%d", m.Node, m.Incarnation)
			}
		}
	}
	return st.before.String() + line + st.result + "\n"
}

const lost = ", and a commit is lost"

func (s *search) promise(w world, slot int, from group) (world, step) {
	c := &w.coordinators[slot]
	st := step{verb: "promise", epoch: c.epoch, sites: from}
	s.hear(&w, c, from)
	for i := range s.sites {
		if from.has(i) {
			w.promised[i] = c.epoch
		}
	}
	if s.judge(c.history, c.voters, c.dead).elects {
		c.elected, c.voters, c.last = 1, incarnations{}, s.extend(c.last, c.epoch, s.batches[c.last].rules)
		st.result = ", which is elected"
	}
	return w, st
}

func (s *search) deliver(w world, slot int, to group) (world, step) {
	c := &w.coordinators[slot]
	st := step{verb: "store the log of", epoch: c.epoch, sites: to}
	if next := s.batches[c.last].rules; next != s.batches[c.point].rules {
		st.change = s.rules[next]
	}
	for i := range s.sites {
		if to.has(i) {
			w.promised[i], w.logs[i] = c.epoch, history{c.last, s.later(c.point, w.logs[i].point)}
			if c.point != c.last {
				c.voters[i] = w.incarnations[i]
			}
		}
	}
	if c.point != c.last && s.judge(c.history, c.voters, c.dead).commits {
		st.result = ", which commits"
		if !s.contains(c.last, w.committed) && !s.contains(w.committed, c.last) {
			st.result = lost
		}
		c.point, c.voters, w.committed = c.last, incarnations{}, s.later(w.committed, c.last)
	}
	return w, st
}

// counted returns the sites whose present incarnation someone counts on. Another's death changes nothing.
func (s *search) counted(w *world) (g group) {
	for _, h := range append(w.logs[:s.sites:s.sites], w.coordinators[0].history, w.coordinators[1].history) {
		for _, id := range []logID{h.last, h.point} {
			for i, m := range s.rules[s.batches[id].rules].Members {
				incarnation := w.incarnations[i]
				if m.Incarnation == uint64(incarnation) || m.Incarnation != 0 && (w.coordinators[0].voters[i] == incarnation || w.coordinators[1].voters[i] == incarnation) {
					g |= 1 << i
				}
			}
		}
	}
	return g
}

type visitor func(world, step)

// expand visits every world that is one step on.
func (s *search) expand(w world, visit visitor) {
	counted := s.counted(&w)
	for g := group(1); g < 1<<s.sites; g++ {
		if g&^counted == 0 {
			next := w
			for i := range s.sites {
				if g.has(i) {
					next.incarnations[i]++
				}
			}
			visit(next, step{verb: "down", sites: g})
		}
		s.campaign(w, g, visit)
		for slot, c := range w.coordinators {
			if c.elected == 1 && g&^s.obeying(&w, c.epoch) == 0 {
				s.coordinate(w, slot, g, visit)
			} else if c.epoch != 0 && g&^s.obeying(&w, c.epoch-1) == 0 {
				s.collectPromises(w, slot, g, visit)
			}
		}
	}
}

func (s *search) campaign(w world, g group, visit visitor) {
	var heard int32
	for i := range s.sites {
		if g.has(i) {
			heard = max(heard, w.promised[i])
		}
	}
	for _, epoch := range []int32{w.highest + epochGap, heard + 1} {
		if epoch == w.highest+1 || epoch == w.coordinators[0].epoch || epoch == w.coordinators[1].epoch || slices.Contains(w.promised[:], epoch) {
			continue
		}
		next := w
		next.coordinators = [2]coordinator{w.coordinators[1], s.candidate(&w)}
		next.coordinators[1].epoch, next.highest = epoch, max(w.highest, epoch)
		s.collectPromises(next, 1, g, visit)
	}
}

// collectPromises gathers promises: one at a time, or enough at once. In the same step, the winner may go on
// to open its epoch with those who elected it.
func (s *search) collectPromises(w world, slot int, g group, visit visitor) {
	w, promised := s.promise(w, slot, g)
	if w.coordinators[slot].elected == 1 {
		visit(w, promised)
		w, opened := s.deliver(w, slot, g)
		opened.verb = "elect, and " + opened.verb
		visit(w, opened)
	} else if g&(g-1) == 0 {
		visit(w, promised)
	}
}

func (s *search) coordinate(w world, slot int, g group, visit visitor) {
	visit(s.deliver(w, slot, g))
	if c := w.coordinators[slot]; c.point == c.last {
		for _, rules := range s.successors(s.batches[c.last].rules, w.incarnations) {
			w.coordinators[slot].last = s.extend(c.last, c.epoch, rules)
			visit(s.deliver(w, slot, g))
		}
	}
}
