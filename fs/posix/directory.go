package posix

import (
	"cmp"
	"time"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

const (
	// timesDelay is how long a shared directory's times wait to be stored. They may lag by a second.
	timesDelay = 400 * time.Millisecond
	// A directory is shared once another mount stores its times between two stores by this one that are less than
	// sharedWithin apart, and for sharedFor after that.
	sharedWithin = time.Second
	sharedFor    = 2 * time.Second
	maxLateTimes = 1024
	maxSharing   = 4096
)

// sharing is what this mount has noticed of a directory. The stored times cannot say how long ago another mount
// wrote, since its clock may be anywhere.
type sharing struct{ storedAt, sharedAt, foreignAt time.Time }

// times does not guard the transaction: a change made while cut off should not be diverted because they moved.
func (tx Txn) times(dir uint64) (schema.Times, error) {
	key := schema.TimesKey(dir)
	entry, ok := tx.Peek(key)
	if !ok {
		return schema.Times{}, nil
	}
	times, err := schema.DecodeTimes(entry.Value)
	return times, damaged(key, err)
}

func (t *Tree) isAnother(writer uint64) bool { return writer != 0 && writer&^schema.SharedBit != t.id }

func (tx Txn) setTimes(dir uint64, times schema.Times) {
	t := tx.tree
	foreign := t.isAnother(times.Writer)
	t.mu.Lock()
	s := t.sharing[dir]
	t.mu.Unlock()
	shared := foreign && time.Since(s.storedAt) < sharedWithin ||
		times.Writer&schema.SharedBit != 0 && (foreign || time.Since(s.foreignAt) < 2*sharedFor)
	times.Writer = t.id
	if shared {
		times.Writer |= schema.SharedBit
	}
	tx.Put(schema.TimesKey(dir), session.Entry{Value: times.Encode()})
	tx.Then(func(time.Duration) { t.noteStored(dir, foreign) })
}

func (t *Tree) noteStored(dir uint64, afterAnother bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s, known := t.sharing[dir]
	if !known && len(t.sharing) >= maxSharing {
		clear(t.sharing)
		t.forgotAt = time.Now()
	}
	now := time.Now()
	if afterAnother && now.Sub(s.storedAt) < sharedWithin {
		s.sharedAt = now
	}
	if afterAnother {
		s.foreignAt = now
	}
	s.storedAt = now
	t.sharing[dir] = s
}

// namesGuardKey returns a key that another mount writes with its first change to a directory's names, or "" if
// that mount may take the directory for shared, and so store its times late.
func (tx Txn) namesGuardKey(dir uint64) string {
	t := tx.tree
	if times, err := tx.times(dir); err != nil || t.isAnother(times.Writer) {
		return ""
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.sharing[dir].foreignAt) < 2*sharedFor || time.Since(t.forgotAt) < 2*sharedFor {
		return ""
	}
	return schema.TimesKey(dir)
}

// Touch records that a directory's names change in this transaction. While other mounts write there too it is
// stored later, or each change would have to take the directory's lock from them.
func (tx Txn) Touch(dir uint64) error {
	times, err := tx.times(dir)
	if err != nil {
		return err
	}
	t := tx.tree
	if !tx.Writable(schema.Body(dir)) && t.mayStoreLate(dir) {
		tx.storeLate(dir)
		return nil
	}
	times.Mtime, times.Ctime = tx.now, tx.now
	tx.setTimes(dir, times)
	return nil
}

// AddSubdirs changes a directory's count of subdirectories, and so its link count.
func (tx Txn) AddSubdirs(dir uint64, delta int64) error {
	key := schema.SubdirsKey(dir, tx.tree.slot)
	tx.Lock(span.Key(key))
	count, err := tx.count(key)
	tx.Put(key, session.Entry{Value: schema.EncodeCount(count + delta)})
	return err
}

// describeDirectory adds what is kept outside a directory's prefix.
func (tx Txn) describeDirectory(a *Attr) error {
	times, err := tx.currentTimes(a.Ino)
	if err != nil {
		return err
	}
	if times != (schema.Times{}) {
		a.Mtime = times.Mtime
	}
	if a.Ctime.Before(times.Ctime) {
		a.Ctime = times.Ctime
	}
	a.changedElsewhere = tx.tree.isAnother(cmp.Or(times.Writer, a.Writer)) || times.Writer&schema.SharedBit != 0
	links := int64(2)
	for _, entry := range tx.Scan(schema.Subdirs(a.Ino), schema.Slots) {
		count, err := schema.DecodeCount(entry.Value)
		if err != nil {
			return damaged(entry.Key, err)
		}
		links += count
	}
	a.Links, a.Size = uint32(links), directoryBytes
	return nil
}
