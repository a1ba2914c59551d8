// Package record defines what a representative stores. Records are shared freely between
// goroutines, and so are never changed once they have been handed on.
package record

import (
	"errors"
	"hash/crc32"
	"slices"
	"sort"
)

// Low and High are the keys of the two entries that bound every map.
const (
	Low  = "\x00"
	High = "\xff"
)

// MaxKeyBytes is the length of the longest key.
const MaxKeyBytes = 1024

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum returns the CRC-32C of data.
func Checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// Matches reports whether data is the payload that r names.
func (r *Ref) Matches(data []byte) bool {
	return len(data) > 0 && len(data) == int(r.GetSize()) && Checksum(data) == r.GetCrc()
}

// Borrow returns the Ref by which an entry other than its owner names the payload.
func (r *Ref) Borrow() *Ref {
	if r.Borrowed {
		return r
	}
	return &Ref{Id: r.Id, Size: r.Size, Crc: r.Crc, Borrowed: true}
}

// Owns reports whether e, which may be nil, is the owner of the payload with this id.
func (e *Entry) Owns(id string) bool {
	return slices.ContainsFunc(e.GetPayloads(), func(r *Ref) bool { return r.Id == id && !r.Borrowed })
}

// Names reports whether e, which may be nil, owns or borrows the payload with this id.
func (e *Entry) Names(id string) bool {
	return slices.ContainsFunc(e.GetPayloads(), func(r *Ref) bool { return r.Id == id })
}

// Weight estimates the bytes that e takes in memory or in a message.
func (e *Entry) Weight() int { return 160 + len(e.Key) + len(e.Value) + 96*len(e.Payloads) }

// EpochAt returns the epoch that owns version in table, or 0 if none does.
func EpochAt(table []*Epoch, version uint64) uint64 {
	i := sort.Search(len(table), func(i int) bool { return table[i].First > version })
	if i == 0 {
		return 0
	}
	return table[i-1].Number
}

// Extend returns table as it stands once b has followed it.
func Extend(table []*Epoch, b *Batch) []*Epoch {
	for len(table) > 1 && table[1].First <= b.Horizon {
		table = table[1:]
	}
	if EpochAt(table, b.Version) == b.Epoch {
		return table
	}
	return append(slices.Clip(table), &Epoch{Number: b.Epoch, First: b.Version})
}

// After returns the commit point that follows p when b commits.
func (p *Point) After(b *Batch) *Point {
	next := &Point{Version: b.Version, Epochs: Extend(p.GetEpochs(), b), Rules: p.GetRules()}
	if b.Rules != nil {
		next.Rules = b.Rules
	}
	return next
}

// Member returns the representative on node, or nil.
func (r *Rules) Member(node string) *Member {
	for _, m := range r.GetMembers() {
		if m.Node == node {
			return m
		}
	}
	return nil
}

// Forked reports whether two commit points disagree about their common past. That can come only of a
// false proof of death, or of a recovery whose lost representatives were not gone for good.
func Forked(a, b *Point) bool {
	version := min(a.GetVersion(), b.GetVersion())
	return EpochAt(a.GetEpochs(), version) != EpochAt(b.GetEpochs(), version)
}

// Outruns reports whether p's table no longer reaches back to old. Forked then says that they have forked, which
// is the safe answer for a store. One who holds no data need not heed it.
func (p *Point) Outruns(old *Point) bool {
	return old.GetVersion() > 0 && len(p.GetEpochs()) > 0 && old.Version < p.Epochs[0].First
}

// Common returns the last version on which two commit points agree.
func Common(a, b *Point) uint64 {
	version := min(a.GetVersion(), b.GetVersion())
	for _, e := range slices.Concat(a.GetEpochs(), b.GetEpochs()) {
		if 0 < e.First && e.First <= version && EpochAt(a.GetEpochs(), e.First) != EpochAt(b.GetEpochs(), e.First) {
			version = e.First - 1
		}
	}
	return version
}

// Disowns reports whether a coordinator's table gives some version that p has committed to another
// epoch. That too is a fork, unless the coordinator has since been superseded.
func Disowns(table []*Epoch, p *Point) bool {
	return len(table) > 0 && EpochAt(table, p.GetVersion()) != EpochAt(p.GetEpochs(), p.GetVersion())
}

// ErrCorrupt is wrapped by every error that comes of damaged data.
var ErrCorrupt = errors.New("damaged data")

// Write sets a key on a disk, or deletes it if Value is nil.
type Write struct {
	Key   string
	Value []byte
}

// Furthest returns, for each store that has a part in rules, the highest of the write counts.
func Furthest(rules *Rules, lists ...[]*WriteCount) (latest []*WriteCount) {
	for _, m := range rules.GetMembers() {
		var best *WriteCount
		for _, list := range lists {
			for _, s := range list {
				if s.GetDisk() == m.Disk && s.GetStamp() > best.GetStamp() {
					best = s
				}
			}
		}
		if best != nil {
			latest = append(latest, best)
		}
	}
	return latest
}
