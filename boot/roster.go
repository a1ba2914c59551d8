package boot

import "slices"

// roster is what Config's functions said at one moment. It is never changed in place.
type roster struct {
	nodes      []NodeInfo
	segment    string // this node's
	settings   Settings
	needed     bool
	named      map[string]uint64
	up, exited map[string]bool
	wanted     []string
	wantsAll   bool
}

// firstRoster calls only those functions that work before Start.
func (c *Config) firstRoster() roster {
	r := roster{nodes: c.Nodes()}
	r.segment = r.node(c.Node).Segment
	r.settings = c.Settings(r.segment)
	return r
}

func (c *Config) roster() roster {
	r := c.firstRoster()
	r.needed, r.named, r.wantsAll = c.Needed(), c.Named(), c.Wanted == nil
	if !r.wantsAll {
		r.wanted = c.Wanted()
	}
	r.up, r.exited = map[string]bool{}, map[string]bool{}
	for _, n := range r.nodes {
		r.exited[n.Name] = n.Name != c.Node && c.Exited != nil && c.Exited(n.Name)
		r.up[n.Name] = n.Name == c.Node || c.Up(n.Name)
	}
	return r
}

func (r roster) wants(name string) bool { return r.wantsAll || slices.Contains(r.wanted, name) }

// seemsUp is the word of gossip. The first roster has none, and takes every node to be up.
func (r roster) seemsUp(name string) bool { return r.up == nil || r.up[name] }

// node returns the zero NodeInfo for a name that is not a member's.
func (r roster) node(name string) NodeInfo {
	if i := slices.IndexFunc(r.nodes, func(n NodeInfo) bool { return n.Name == name }); i >= 0 {
		return r.nodes[i]
	}
	return NodeInfo{}
}

func (r roster) all() (names []string) {
	for _, n := range r.nodes {
		names = append(names, n.Name)
	}
	return names
}

// names lists a segment's nodes by rank.
func (r roster) names(segment string) (names []string) {
	for _, n := range r.nodes {
		if n.Segment == segment {
			names = append(names, n.Name)
		}
	}
	return names
}

// neighbours lists this node's segment by rank, this node included.
func (r roster) neighbours() []string { return r.names(r.segment) }

func only(names []string, is func(string) bool) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !is(name) })
}

func without(names []string, others ...string) []string {
	return only(names, func(name string) bool { return !slices.Contains(others, name) })
}

// before returns the names that precede one, and none if that is not among them.
func before(names []string, name string) []string { return names[:max(0, slices.Index(names, name))] }

func count(names []string, is func(string) bool) int { return len(only(names, is)) }

func most(names []string, is func(string) bool) bool { return 2*count(names, is) > len(names) }
