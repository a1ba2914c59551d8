package session

const (
	// A miss reads ahead, within the lock that it holds, by between so many entries.
	minAhead, maxAhead = 4, 128
	// That is revised after aheadFills misses. It pays if a transaction has run for every aheadPerRun entries.
	aheadFills, aheadPerRun = 32, 4

	// After so many requests running for read locks on keys that it had not been using, a session is walking the container.
	walkAfter = 8
)

// readAhead learns how far to read. Scattered lookups would otherwise fill the cache with entries that nobody wants.
type readAhead struct {
	halvings    int
	fills, runs int
}

// next notes a miss, and returns how many entries to read.
func (a *readAhead) next() int {
	entries := maxAhead >> a.halvings
	a.fills++
	if a.fills == aheadFills {
		if a.runs*aheadPerRun >= a.fills*entries {
			a.halvings = max(a.halvings-1, 0)
		} else if entries > minAhead {
			a.halvings++
		}
		a.fills, a.runs = 0, 0
	}
	return entries
}

// entriesAheadLocked returns how many entries to read for a miss. A round trip to another node costs more than any of that.
func (s *Session) entriesAheadLocked() int {
	if m := s.point.GetRules().Member(s.node.Name); m == nil || m.Witness {
		return maxAhead
	}
	return s.ahead.next()
}

// isWalking notes a request for locks, and reports whether the session is reading all over the container, as find does.
func (ls *lockCache) isWalking(locks []lock) bool {
	for _, l := range locks {
		if !ls.has(l) && (l.write || l.eager || ls.used.overlaps(l.need)) {
			ls.walked = 0
			return false
		}
	}
	ls.walked++
	return ls.walked > walkAfter
}
