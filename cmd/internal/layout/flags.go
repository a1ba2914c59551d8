// Package layout turns what an operator asks for into a container's rules: from
// the RULES flags, or by taking a node out of other rules. Whether rules are
// safe is for package quorum to say.
package layout

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/value"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// maxVotes keeps every sum of votes far from overflowing.
const maxVotes = 1_000_000

// Flags are the RULES of a command line.
func Flags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "votes", Usage: "`NODE=N,...` in order of rank; 0 makes a weak representative"},
		&cli.StringSliceFlag{Name: "witness", Usage: "the `NODES` that vote and keep no file data, or none"},
		&cli.StringFlag{Name: "r", Usage: "a read needs `N` votes", DefaultText: "a majority"},
		&cli.StringFlag{Name: "w", Usage: "a write needs `N` votes", DefaultText: "a majority"},
		&cli.StringFlag{Name: "min-copies", Usage: "a write needs `N` copies among its votes", DefaultText: "1"},
		&cli.StringFlag{Name: "protocol", Usage: "`P` is one of " + strings.Join(Protocols(), ", "), DefaultText: "weighted"},
		&cli.StringFlag{Name: "upgrade-after", Usage: "a witness stands in for a copy that has been down for `TIME`", DefaultText: "0, never"},
	}
}

// Protocols names the values of --protocol.
func Protocols() (names []string) {
	for _, p := range quorum.Protocols() {
		names = append(names, quorum.Name(p))
	}
	return names
}

// Parse lays the flags over current, which is nil for a new container, and
// refuses rules that are unsafe. It leaves the members' segments to the caller,
// and does not know which nodes exist.
func Parse(c *cli.Context, current *record.Rules) (*record.Rules, error) {
	if current == nil && !c.IsSet("votes") {
		return nil, errors.New("--votes is missing: name the nodes and their votes, such as --votes a=1,b=1,c=1")
	}
	next := Of(current)
	for _, step := range []func(*cli.Context, *record.Rules) error{parseVotes, parseWitnesses, parseOptions} {
		if err := step(c, next); err != nil {
			return nil, err
		}
	}
	// Nobody chose the protocol of a container that still has the default rules.
	if current != nil && !current.Pinned && !c.IsSet("protocol") {
		next.Protocol = quorum.Default(next.Members).Protocol
		if c.IsSet("r") || c.IsSet("w") {
			next.Protocol = record.Protocol_WEIGHTED
		}
	}
	refit(current, next)
	if err := parseQuorums(c, next); err != nil {
		return nil, err
	}
	if c.IsSet("upgrade-after") && next.UpgradeAfterNs > 0 && !slices.ContainsFunc(next.Members, (*record.Member).GetWitness) {
		return nil, errors.New("--upgrade-after turns a witness into a copy, and there is no witness: name one with --witness")
	}
	if err := quorum.Check(next); err != nil {
		return nil, err
	}
	return next, nil
}

func parseVotes(c *cli.Context, next *record.Rules) error {
	if !c.IsSet("votes") {
		return nil
	}
	var members []*record.Member
	for _, item := range Split(c.String("votes")) {
		node, text, ok := strings.Cut(item, "=")
		if !ok || node == "" {
			node, text, _ = strings.Cut(node, ":")
			return fmt.Errorf("--votes has %q where it needs NODE=N, such as %s=%s", item, cmp.Or(node, "a"), cmp.Or(text, "1"))
		}
		votes, err := count("the votes of "+node, text, 0)
		if err != nil {
			return err
		}
		members = append(members, &record.Member{Node: node, Votes: votes, Witness: votes > 0 && next.Member(node).GetWitness()})
	}
	next.Members = members
	return nil
}

func parseWitnesses(c *cli.Context, next *record.Rules) error {
	if !c.IsSet("witness") {
		return nil
	}
	for _, m := range next.Members {
		m.Witness = false
	}
	for _, node := range Split(strings.Join(c.StringSlice("witness"), ",")) {
		if m := next.Member(node); m != nil {
			m.Witness = true
		} else if i := slices.IndexFunc(next.Members, func(m *record.Member) bool { return strings.EqualFold(m.Node, node) }); i >= 0 {
			return fmt.Errorf("there is no node %s among the votes. Did you mean --witness %s?", node, next.Members[i].Node) //nolint:staticcheck // a question
		} else if !strings.EqualFold(node, "none") {
			return fmt.Errorf("witness %s has no votes: add %[1]s=1 to --votes", node)
		}
	}
	return nil
}

func parseOptions(c *cli.Context, next *record.Rules) (err error) {
	if c.IsSet("protocol") {
		next.Protocol, err = quorum.ParseProtocol(c.String("protocol"))
		if err != nil {
			return err
		}
	}
	if c.IsSet("min-copies") {
		next.MinCopies, err = count("--min-copies", c.String("min-copies"), 1)
		if err != nil {
			return err
		}
	}
	if c.IsSet("upgrade-after") {
		after, err := value.Duration(c.String("upgrade-after"))
		if err != nil {
			return fmt.Errorf("--upgrade-after %q is not a length of time such as 30s or 10m, or 0 for never", c.String("upgrade-after"))
		}
		next.UpgradeAfterNs = int64(after)
	}
	return nil
}

func parseQuorums(c *cli.Context, next *record.Rules) error {
	r, w := quorum.Sizes(next)
	for _, q := range []struct {
		flag    string
		size    *uint32
		implied uint64
	}{{"r", &next.R, r}, {"w", &next.W, w}} {
		if !c.IsSet(q.flag) {
			continue
		}
		size, err := count("-"+q.flag, c.String(q.flag), 1)
		if err != nil {
			return err
		}
		// It does no harm to spell out what a block's majority comes to.
		if !quorum.HasBlock(next) || uint64(size) != q.implied {
			*q.size = size
		}
	}
	return nil
}

func count(what, text string, least int64) (uint32, error) {
	n, err := strconv.ParseInt(text, 10, 64)
	switch {
	case err != nil && !errors.Is(err, strconv.ErrRange):
		return 0, fmt.Errorf("%s cannot be %q: give a whole number", what, text)
	case n < 0:
		return 0, fmt.Errorf("%s cannot be negative: use %d or more", what, least)
	case n < least:
		return 0, fmt.Errorf("%s cannot be %d: use %d or more", what, n, least)
	case n > maxVotes:
		return 0, fmt.Errorf("%s cannot be %s: use %d or less", what, text, maxVotes)
	}
	return uint32(n), nil
}

// Split returns the items of a list that has commas or spaces between them.
func Split(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' })
}
