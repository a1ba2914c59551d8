package sim

import (
	"context"
	"slices"
	"sync"
	"syscall"
	"time"

	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	// serviceTime is how soon after a fault a mount that can reach a quorum must be served.
	serviceTime = 10 * time.Second
	// settleTime is how long it must then go on being served. The majority block shrinks meanwhile.
	settleTime = 3 * time.Second
	// turnSlack is what a side's turn to fence has beyond the command's time limit.
	turnSlack = 3 * time.Second
)

type call struct{ began, ended time.Time }

// watch follows which mounts are served.
type watch struct {
	*cluster
	forecast

	mu        sync.Mutex      // guards the rest
	served    map[string]call // each node's latest successful probe
	judgeFrom time.Time       // when the faults last changed, if they are permanent
}

// newWatch starts a site, with a probe on every mount.
func newWatch(c *cluster, layout *record.Rules) *watch {
	w := &watch{cluster: c, served: map[string]call{}}
	c.site.onFence = w.judgeFence
	c.programs = func(n *node) { n.volume.spawn(w.probe) }
	c.establish(layout)
	return w
}

// inflict causes a fault that is never healed, and returns the side that is then served, or nil if none
// need be.
func (w *watch) inflict(fault func()) side {
	fault()
	w.judge(time.Now())
	s := w.demandService(time.Now())
	if s != nil {
		w.settle(s)
	}
	return s
}

// rest lets a healthy cluster run until every node has declared its method of proof, and every client counts toward the size of
// its side.
func (w *watch) rest() {
	time.Sleep(6 * time.Second)
	w.reset(true)
}

// reset starts the forecast from a healthy cluster.
func (w *watch) reset(settled bool) {
	rules := w.newest().Rules
	w.forecast = forecast{
		rules: rules, segments: map[string]string{}, proof: w.site.settings.Proof, fences: w.site.fenceFaults == 0,
		settled: settled, block: voters(rules), serving: w.names, dead: map[string]bool{}, stopped: map[string]bool{},
	}
	for _, n := range w.nodes {
		w.segments[n.name] = n.segment
	}
}

func (w *watch) sides() (all []side) {
	w.reap()
	for _, n := range w.running() {
		if !slices.ContainsFunc(all, func(s side) bool { return s.has(n.name) }) {
			all = append(all, where(w.names, func(name string) bool { return w.net.reaches(n.name, name) }))
		}
	}
	return all
}

// demandService returns the side that is served after a fault, or nil if none need be. Where several
// could be by fencing the others, any of them will do.
func (w *watch) demandService(struck time.Time) side {
	sides, deadline := w.sides(), struck.Add(serviceTime)
	able := func(fencing bool) []side {
		return where(sides, func(s side) bool { return w.serving.has(s[0]) && w.serves(s, fencing, w.net.anchored(s)) })
	}
	candidates := able(false)
	fencing := len(candidates) == 0
	if fencing {
		candidates = able(true)
		deadline = deadline.Add(w.site.fenceTime)
		if !slices.ContainsFunc(candidates, w.fencesFirst) {
			deadline = deadline.Add(time.Duration(len(voters(w.rules))) * (w.site.settings.FenceTimeout + turnSlack))
		}
	}
	w.story.tell("the sides are %v, of which one of %v must be served", sides, candidates)
	if time.Sleep(time.Until(struck.Add(serviceTime))); len(candidates) == 0 {
		return nil
	}
	for {
		// What began at once may have been served under leases from before the fault.
		if i := slices.IndexFunc(candidates, func(s side) bool { return len(w.unserved(s, struck.Add(serviceTime/2))) == 0 }); i >= 0 {
			candidates = candidates[i:]
			break
		}
		if !time.Now().Before(deadline) {
			w.demand(candidates[0], struck.Add(serviceTime/2), struck)
		}
		time.Sleep(min(time.Second, time.Until(deadline)))
	}
	s, from := candidates[0], time.Now()
	time.Sleep(settleTime)
	w.demand(s, from, struck)
	w.noteService(s, fencing)
	return s
}

// fencesFirst reports whether a side need not wait for its turn: each voter that it lacks has exited, or
// is in a segment of which the side has most.
func (w *watch) fencesFirst(s side) bool {
	return !slices.ContainsFunc(w.block, func(m *record.Member) bool {
		exited := !slices.ContainsFunc(s, func(name string) bool { return !w.net.refuses(name, m.Node) })
		return !s.has(m.Node) && !exited && 2*len(w.neighbours(m.Node, s)) <= len(w.neighbours(m.Node, w.names))
	})
}

// demand ends the run unless each mount of a side has been served since a given time.
func (w *watch) demand(s side, since, struck time.Time) {
	if unserved := w.unserved(s, since); len(unserved) > 0 {
		n := w.named(unserved[0])
		if n.alive.Err() != nil {
			w.t.Fatalf("%s was switched off, though %v had a quorum", n.name, s)
		}
		w.t.Fatalf("%v after the fault, %v are not served, though %v have a quorum: %+v",
			time.Since(struck), unserved, s, n.container.Status(context.Background(), ""))
	}
}

func (w *watch) noteService(s side, fenced bool) {
	marks := w.history.marks
	marks.note("served after a fence", fenced)
	marks.note("served by the last copy", len(voters(w.rules)) > 2 && len(where(s, func(name string) bool { return w.rules.Member(name) != nil })) == 1)
	marks.note("served through a relayed route", slices.ContainsFunc(s[1:], func(name string) bool { return len(w.net.connection(s[0], name).hops) > 2 }))
}

// probe keeps replacing the contents of a file that all mounts share.
func (w *watch) probe(p *program) {
	for wake.Sleep(p, 500*time.Millisecond) {
		began := time.Now()
		if p.writeFile(rootDir, "probe", syscall.O_CREAT|syscall.O_TRUNC, p.String(), true) == nil {
			w.mu.Lock()
			w.served[p.node.name] = call{began, time.Now()}
			w.mu.Unlock()
		}
	}
}

// unserved returns the nodes of a side on which no probe has succeeded since a given time.
func (w *watch) unserved(s side, since time.Time) side {
	w.mu.Lock()
	defer w.mu.Unlock()
	return where(s, func(name string) bool { return w.served[name].ended.Before(since) })
}

// judge says since when the faults have been what they are. With the zero time, they keep changing, and
// any fence may have had a reason.
func (w *watch) judge(from time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.judgeFrom = from
}

// judgeFence fails the run if a node is fenced that a serving node can reach, or the fencer itself.
func (w *watch) judgeFence(by, target string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.judgeFrom.IsZero() {
		return
	}
	for _, name := range w.names {
		if (name == by || w.served[name].began.After(w.judgeFrom)) && w.net.reaches(name, target) {
			w.t.Errorf("%s fences %s, which %s can reach", by, target, name)
			return
		}
	}
}
