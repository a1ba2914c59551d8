package scrub

import (
	"bytes"
	"maps"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

// A comparison is what the listings of one page show. They were taken at different moments, but a
// representative that is complete through the horizon, and whose entry or gap at a key is no newer than
// that, shows the key as it was at the horizon. All of those must agree.
type comparison struct {
	next     string // all the listings reach this far
	horizon  uint64
	records  uint64
	payloads bool // some entry names one
	lost     map[string][]*record.Entry
	disputes []Damage
}

func compare(listings map[string]*wire.Scrubbed, keys span.Range) comparison {
	c := comparison{next: keys.Hi, horizon: math.MaxUint64, lost: map[string][]*record.Entry{}}
	nodes := slices.Sorted(maps.Keys(listings))
	rest := make([][]*record.Entry, len(nodes))
	for i, node := range nodes {
		l := listings[node]
		c.next, c.horizon, rest[i] = min(c.next, l.Next), min(c.horizon, l.Complete), l.Entries
	}
	var views []keyView
	for {
		key := c.next
		for _, entries := range rest {
			if len(entries) > 0 {
				key = min(key, entries[0].Key)
			}
		}
		if key == c.next {
			return c
		}
		views = views[:0]
		for i, entries := range rest {
			if len(entries) == 0 {
				continue
			}
			v := keyView{node: nodes[i], version: entries[0].Gap}
			if e := entries[0]; e.Key == key {
				v.entry, v.version, rest[i] = e, e.Version, entries[1:]
				c.payloads = c.payloads || len(e.Payloads) > 0
			}
			if v.version <= c.horizon {
				views = append(views, v)
			}
		}
		c.records++
		c.compareKey(key, views)
	}
}

// A keyView is what one representative has at a key: an entry, or else a gap.
type keyView struct {
	node    string
	entry   *record.Entry
	version uint64
}

// compareKey has the newest entry given to those that lack it. Where that lack is a gap at least as new, the
// fault may as well be a deletion that was lost, and the entry is believed only if most have it.
func (c *comparison) compareKey(key string, views []keyView) {
	var newest *record.Entry
	for _, v := range views {
		if v.entry != nil && (newest == nil || v.version > newest.Version) {
			newest = v.entry
		}
	}
	if newest == nil {
		return
	}
	var holders, lackers []string
	deniers, differ := 0, false
	for _, v := range views {
		if v.entry != nil && v.version == newest.Version {
			holders, differ = append(holders, v.node), differ || !sameContent(v.entry, newest)
			continue
		}
		lackers = append(lackers, v.node)
		if v.version >= newest.Version {
			deniers++
		}
	}
	if !differ && deniers < len(holders) {
		for _, node := range lackers {
			c.lost[node] = append(c.lost[node], newest)
		}
		return
	}
	detail := "it has a record that as many other copies or more have deleted"
	if differ {
		detail = "the copies have different records under one version"
	}
	for _, node := range holders {
		c.disputes = append(c.disputes, Damage{Kind: DisputedRecord, Node: node, Key: key, Detail: detail})
	}
}

func sameContent(a, b *record.Entry) bool {
	return bytes.Equal(a.Value, b.Value) && slices.EqualFunc(a.Payloads, b.Payloads, func(x, y *record.Ref) bool { return proto.Equal(x, y) })
}
