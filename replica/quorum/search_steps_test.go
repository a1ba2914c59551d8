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
	l := &w.leaders[slot]
	st := step{verb: "promise", epoch: l.epoch, sites: from}
	s.hear(&w, l, from)
	for i := range s.sites {
		if from.has(i) {
			w.promised[i] = l.epoch
		}
	}
	if s.judge(l.history, l.voters, l.dead).elects {
		l.elected, l.voters, l.last = 1, incarnations{}, s.extend(l.last, l.epoch, s.batches[l.last].rules)
		st.result = ", which is elected"
	}
	return w, st
}

func (s *search) deliver(w world, slot int, to group) (world, step) {
	l := &w.leaders[slot]
	st := step{verb: "store the log of", epoch: l.epoch, sites: to}
	if next := s.batches[l.last].rules; next != s.batches[l.point].rules {
		st.change = s.rules[next]
	}
	for i := range s.sites {
		if to.has(i) {
			w.promised[i], w.logs[i] = l.epoch, history{l.last, s.later(l.point, w.logs[i].point)}
			if l.point != l.last {
				l.voters[i] = w.incarnations[i]
			}
		}
	}
	if l.point != l.last && s.judge(l.history, l.voters, l.dead).commits {
		st.result = ", which commits"
		if !s.contains(l.last, w.committed) && !s.contains(w.committed, l.last) {
			st.result = lost
		}
		l.point, l.voters, w.committed = l.last, incarnations{}, s.later(w.committed, l.last)
	}
	return w, st
}

// counted returns the sites whose present incarnation someone counts on. Another's death changes nothing.
func (s *search) counted(w *world) (g group) {
	for _, h := range append(w.logs[:s.sites:s.sites], w.leaders[0].history, w.leaders[1].history) {
		for _, id := range []logID{h.last, h.point} {
			for i, m := range s.rules[s.batches[id].rules].Members {
				incarnation := w.incarnations[i]
				if m.Incarnation == uint64(incarnation) || m.Incarnation != 0 && (w.leaders[0].voters[i] == incarnation || w.leaders[1].voters[i] == incarnation) {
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
		for slot, l := range w.leaders {
			if l.elected == 1 && g&^s.obeying(&w, l.epoch) == 0 {
				s.lead(w, slot, g, visit)
			} else if l.epoch != 0 && g&^s.obeying(&w, l.epoch-1) == 0 {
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
		if epoch == w.highest+1 || epoch == w.leaders[0].epoch || epoch == w.leaders[1].epoch || slices.Contains(w.promised[:], epoch) {
			continue
		}
		next := w
		next.leaders = [2]leader{w.leaders[1], s.candidate(&w)}
		next.leaders[1].epoch, next.highest = epoch, max(w.highest, epoch)
		s.collectPromises(next, 1, g, visit)
	}
}

// collectPromises gathers promises: one at a time, or enough at once. In the same step, the winner may go on
// to open its epoch with those who elected it.
func (s *search) collectPromises(w world, slot int, g group, visit visitor) {
	w, promised := s.promise(w, slot, g)
	if w.leaders[slot].elected == 1 {
		visit(w, promised)
		w, opened := s.deliver(w, slot, g)
		opened.verb = "elect, and " + opened.verb
		visit(w, opened)
	} else if g&(g-1) == 0 {
		visit(w, promised)
	}
}

func (s *search) lead(w world, slot int, g group, visit visitor) {
	visit(s.deliver(w, slot, g))
	if l := w.leaders[slot]; l.point == l.last {
		for _, rules := range s.successors(s.batches[l.last].rules, w.incarnations) {
			w.leaders[slot].last = s.extend(l.last, l.epoch, rules)
			visit(s.deliver(w, slot, g))
		}
	}
}
