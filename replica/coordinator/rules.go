package coordinator

import (
	"context"
	"errors"
	"slices"

	"votefs/replica/quorum"
	"votefs/store/record"
)

var errChanging = errors.New("another change of the rules is under way")

// ChangeRules puts rules in force, provided that they follow the present generation
// (weighted-voting 4.6). It first fills the newcomers and a write quorum under the new rules, while
// work goes on. If it fails after that, the change may still commit.
func (c *Coordinator) ChangeRules(ctx context.Context, rules *record.Rules) error {
	if err := quorum.Check(rules); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.ctx, cancel)()

	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.point.Rules
	if !c.ready || c.changing || rules.Generation != old.Generation+1 {
		return errChanging
	}
	c.changing = true
	c.enlist(rules)
	filled := func(m *record.Member) bool {
		f := c.followers[m.Node]
		return f != nil && f.disk == m.Disk && f.joined != 0 && f.whole >= f.joined
	}
	if err := c.changed.Until(ctx, &c.mu, func() bool {
		return quorum.Writes(rules, filled) && !slices.ContainsFunc(rules.Members, func(m *record.Member) bool {
			return old.Member(m.Node).GetDisk() != m.Disk && !filled(m)
		})
	}); err != nil {
		c.changing = false
		c.dismiss()
		return err
	}
	c.submit(&job{rules: rules, done: func() { c.changing = false }})
	return c.changed.Until(ctx, &c.mu, func() bool { return c.point.Rules.Generation >= rules.Generation })
}

// Replaced reports whether node answers with another disk than the one that has its votes.
func (c *Coordinator) Replaced(node string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.followers[node]
	return f != nil && f.disk != 0 && f.disk != c.point.Rules.Member(node).GetDisk()
}
