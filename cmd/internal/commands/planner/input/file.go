package input

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"votefs/replica/plan"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// fromFile reads a layout file. Its rules have no members if no node in it has votes.
func fromFile(path string) (plan.Scenario, error) {
	d, err := readDocument(path)
	f := &file{Scenario: blank(), model: defaultNode("")}
	if err == nil {
		err = f.read(d)
	}
	if err != nil {
		return f.Scenario, fmt.Errorf("%s: %w", path, err)
	}
	return f.Scenario, nil
}

type file struct {
	plan.Scenario
	model plan.Site // what the top of the file says of all nodes
	down  float64   // and their share of downtime, or -1 if it gives a time to failure
	proof quorum.ProofKind
}

func (f *file) read(d document) error {
	if err := f.readTop(d.top); err != nil {
		return err
	}
	for _, t := range d.sections["node"] {
		if err := f.readNode(t); err != nil {
			return err
		}
	}
	if len(f.Nodes) == 0 {
		return errors.New(`there is no node in it: add a [[node]] section with name = "a" and votes = 1`)
	}
	for _, t := range d.sections["segment"] {
		if err := f.readSegment(t); err != nil {
			return err
		}
	}
	for _, n := range f.Nodes {
		g := segment(&f.Scenario, n.Segment)
		g.Proof = cmp.Or(g.Proof, f.proof)
	}
	if len(f.Rules.Members) == 0 {
		return nil
	}
	if majority := uint32(quorum.Total(f.Rules)/2 + 1); !quorum.HasBlock(f.Rules) {
		f.Rules.R, f.Rules.W = cmp.Or(f.Rules.R, majority), cmp.Or(f.Rules.W, majority)
	}
	return quorum.Check(f.Rules)
}

func (f *file) readTop(t table) error {
	f.down = -1
	return readMachine(t, &f.model, &f.down, fields{
		"protocol":     into(&f.Rules.Protocol, quorum.ParseProtocol),
		"r":            into(&f.Rules.R, parseCount(1)),
		"w":            into(&f.Rules.W, parseCount(1)),
		"min_copies":   into(&f.Rules.MinCopies, parseCount(1)),
		"proof":        into(&f.proof, quorum.ParseProof),
		"proof_time":   into(&f.ProofTime, parseTime),
		"access_every": into(&f.AccessEvery, parseTime),
		"reads":        into(&f.ReadShare, parseShare),
	})
}

// readMachine reads a table that may say how a node fails, along with other fields.
func readMachine(t table, n *plan.Site, down *float64, known fields) error {
	maps.Copy(known, fields{
		"mttf":               into(&n.MTTF, parseLifetime),
		"down":               into(down, parseDown),
		"mttr":               into(&n.Repair.Mean, parseTime),
		"repair_delay":       into(&n.Repair.Fixed, parseTime),
		"restart":            into(&n.Repair.Restart, parseTime),
		"restart_share":      into(&n.Repair.RestartShare, parseShare),
		"latency":            into(&n.LatencyMs, parseMs),
		"maintenance.every":  into(&n.Maintenance.Every, parseTime),
		"maintenance.lasts":  into(&n.Maintenance.Lasts, parseTime),
		"maintenance.first":  into(&n.Maintenance.First, parseTime),
		"maintenance.abrupt": into(&n.Maintenance.Abrupt, parseBool),
	})
	if err := t.read(known); err != nil {
		return err
	}
	switch {
	case t.lineOf("mttf") != 0 && t.lineOf("down") != 0:
		return atLine(t.lineOf("down"), errors.New("down and mttf both say how often a node fails: keep one"))
	case t.lineOf("mttf") != 0:
		*down = -1
	case *down >= 0:
		n.MTTF = downFor(n, *down)
	}
	return nil
}

func (f *file) readNode(t table) error {
	n, down, member := f.model, f.down, &record.Member{}
	err := readMachine(t, &n, &down, fields{
		"name":    into(&n.Name, parseName),
		"segment": into(&n.Segment, parseName),
		"router":  into(&n.Router, parseBool),
		"votes":   into(&member.Votes, parseCount(0)),
		"witness": into(&member.Witness, parseBool),
	})
	switch {
	case err != nil:
		return err
	case n.Name == "":
		return atLine(t.line, errors.New(`this node has no name: add one, like name = "a"`))
	case f.Node(n.Name) != nil:
		return atLine(t.lineOf("name"), fmt.Errorf("there is a node %q already: rename one", n.Name))
	case member.Witness && t.lineOf("votes") == 0:
		return atLine(t.lineOf("witness"), errors.New("a witness needs votes: add votes = 1"))
	case (n.Repair.Restart == 0) != (n.Repair.RestartShare == 0):
		return atLine(t.line, fmt.Errorf("node %q has only one of restart and restart_share: give both, or neither", n.Name))
	}
	member.Node = n.Name
	if t.lineOf("votes") != 0 {
		f.Rules.Members = append(f.Rules.Members, member)
	}
	f.Nodes = append(f.Nodes, n)
	return nil
}

func (f *file) readSegment(t table) error {
	var g plan.SegmentSpec
	nodes := func(target *[]string) func([]string) error {
		return func(names []string) error {
			if i := slices.IndexFunc(names, func(name string) bool { return f.Node(name) == nil }); i >= 0 {
				return fmt.Errorf("there is no node %q: correct the name, or add a [[node]] for it", names[i])
			}
			*target = names
			return nil
		}
	}
	err := t.read(fields{
		"name":     into(&g.Name, parseName),
		"proof":    into(&g.Proof, quorum.ParseProof),
		"gateways": nodes(&g.Gateways),
		"grantors": nodes(&g.Grantors),
	})
	switch {
	case err != nil:
		return err
	case g.Name == "":
		return atLine(t.line, errors.New(`this segment has no name: add one, like name = "lan"`))
	case slices.ContainsFunc(f.Segments, func(o plan.SegmentSpec) bool { return o.Name == g.Name }):
		return atLine(t.lineOf("name"), fmt.Errorf("there is a segment %q already: merge the two", g.Name))
	case !slices.ContainsFunc(f.Nodes, func(n plan.Site) bool { return n.Segment == g.Name }):
		return atLine(t.lineOf("name"), fmt.Errorf("no node is in segment %q: correct the name, or add segment = %[1]q to a node", g.Name))
	}
	f.Segments = append(f.Segments, g)
	return nil
}

func parseName(text string) (string, error) { return text, checkName(text) }

func parseBool(text string) (bool, error) {
	value, err := strconv.ParseBool(text)
	if err != nil {
		return false, fmt.Errorf("it cannot be %q: use true or false", text)
	}
	return value, nil
}

func parseCount(least uint64) func(string) (uint32, error) {
	return func(text string) (uint32, error) {
		n, err := strconv.ParseUint(text, 10, 16)
		if err != nil || n < least {
			return 0, fmt.Errorf("it cannot be %q: use a whole number from %d to 65535", text, least)
		}
		return uint32(n), nil
	}
}
