package boot

import (
	"maps"
	"slices"
)

// wantedGhosts returns the ghosts that should run somewhere in this segment.
func (s *Service) wantedGhosts() map[string]uint64 {
	ghosts := map[string]uint64{}
	for name, l := range s.links {
		if l.node.Segment != s.view.segment || !s.missed(name) {
			continue
		}
		r, named := s.table.records[name], s.view.named[name]
		if r.dead() {
			ghosts[name] = r.Dead
		} else if 0 < named && named < r.Incarnation && !s.view.up[name] {
			// It came back, which ended the incarnation that the rules name, and went before it woke.
			ghosts[name] = r.Incarnation - 1
		}
	}
	return ghosts
}

// hosts lists the nodes that would host the ghosts before this one does. Representatives come first,
// since one of them is likely to be the coordinator.
func (s *Service) hosts() []string {
	var first, rest []string
	for _, name := range s.view.neighbours() {
		if s.table.records[name].Needed {
			first = append(first, name)
		} else {
			rest = append(rest, name)
		}
	}
	all := append(first, rest...)
	return all[:max(0, slices.Index(all, s.config.Node))]
}

// mayHost reports whether ghosts run on a peer, or would if it came back.
func (s *Service) mayHost(name string) bool {
	if len(s.wantedGhosts()) == 0 {
		return false
	}
	for _, host := range s.hosts() {
		if host == name || s.lives(host) {
			return host == name
		}
	}
	return false
}

func (s *Service) tendGhosts() {
	wanted := s.wantedGhosts()
	ghosts := wanted
	if len(ghosts) > 0 && (s.self.stopped || slices.ContainsFunc(s.hosts(), s.lives)) {
		ghosts = nil
	}
	if maps.Equal(ghosts, s.ghosts) {
		return
	}
	for name, incarnation := range ghosts {
		if l := s.links[name]; l.mourned != incarnation {
			l.mourned = incarnation
			s.log.Info("ghost raised", "for", name)
		}
	}
	for name := range s.ghosts {
		if wanted[name] == 0 {
			s.log.Info("ghost retired", "for", name)
		} else if ghosts[name] == 0 {
			s.log.Debug("ghost left to another node", "for", name)
		}
	}
	s.ghosts = ghosts
}
