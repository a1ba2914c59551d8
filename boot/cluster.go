package boot

import "slices"

// view is the configuration as of the last tick.
type view struct {
	nodes      []Node
	segment    string // this node's
	settings   Settings
	needed     bool
	named      map[string]uint64
	up, exited map[string]bool
	wanted     []string
	wantsAll   bool
}

func (v view) wants(name string) bool { return v.wantsAll || slices.Contains(v.wanted, name) }

func (s *Service) survey() view {
	v := view{nodes: s.config.Nodes(), needed: s.config.Needed(), up: map[string]bool{}, exited: map[string]bool{}}
	v.segment = v.node(s.config.Node).Segment
	v.settings = s.config.Settings(v.segment)
	v.named = s.config.Named()
	if v.wantsAll = s.config.Wanted == nil; !v.wantsAll {
		v.wanted = s.config.Wanted()
	}
	for _, n := range v.nodes {
		v.exited[n.Name] = n.Name != s.config.Node && s.config.Exited != nil && s.config.Exited(n.Name)
		v.up[n.Name] = n.Name == s.config.Node || s.config.Up(n.Name)
	}
	return v
}

// node returns the zero Node for a name that is not a member's.
func (v view) node(name string) Node {
	if i := slices.IndexFunc(v.nodes, func(n Node) bool { return n.Name == name }); i >= 0 {
		return v.nodes[i]
	}
	return Node{}
}

func (v view) all() (names []string) {
	for _, n := range v.nodes {
		names = append(names, n.Name)
	}
	return names
}

// names lists a segment's nodes by rank.
func (v view) names(segment string) (names []string) {
	for _, n := range v.nodes {
		if n.Segment == segment {
			names = append(names, n.Name)
		}
	}
	return names
}

// neighbours lists this node's segment by rank, this node included.
func (v view) neighbours() []string { return v.names(v.segment) }

func count(names []string, is func(string) bool) (n int) {
	for _, name := range names {
		if is(name) {
			n++
		}
	}
	return n
}

func most(names []string, is func(string) bool) bool { return 2*count(names, is) > len(names) }
