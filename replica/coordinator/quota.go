package coordinator

// A container with a quota has its usage in the map, changed by the same batch as the files that it counts. The coordinator
// only keeps the sum and tells it to the sessions, which refuse what would not fit.

import (
	"google.golang.org/protobuf/proto"

	"votefs/replica/wire"
	"votefs/store/record"
)

// A session is told of a change in the room that is left by more than one part in roomParts.
const roomParts = 8

// accountAfter returns what an account, which is nil without a quota, becomes through an entry.
func accountAfter(old *wire.Account, e *record.Entry) (*wire.Account, error) {
	next := &wire.Account{Quota: old.GetQuota(), Usage: old.GetUsage()}
	switch e.Key {
	case wire.QuotaKey:
		next.Quota = &wire.Quota{}
		return next, proto.Unmarshal(e.Value, next.Quota)
	case wire.UsageKey:
		next.Usage = &wire.Usage{}
		return next, proto.Unmarshal(e.Value, next.Usage)
	}
	return old, nil
}

// count returns the account after txns and, if its usage has changed, the transaction that stores that.
func count(account *wire.Account, txns []*wire.Txn) (*wire.Account, []*wire.Txn) {
	var bytes, files int64
	for _, txn := range txns {
		for _, e := range txn.Puts {
			if e.Key == wire.QuotaKey {
				account, _ = accountAfter(account, e) // nonsense sets no limit
			}
		}
		bytes, files = bytes+txn.AddedBytes, files+txn.AddedFiles
	}
	if account == nil || bytes == 0 && files == 0 {
		return account, nil
	}
	usage := &wire.Usage{Bytes: account.Usage.GetBytes() + bytes, Files: account.Usage.GetFiles() + files}
	return &wire.Account{Quota: account.Quota, Usage: usage}, []*wire.Txn{putting(wire.UsageKey, usage)}
}

// spreadAccount tells the account to the sessions that would otherwise go by one which is far off.
func (t *sessionTable) spreadAccount() {
	far := func(told, now int64) bool { return max(told-now, now-told) > max(told, 0)/roomParts }
	bytes, files := t.account.Room()
	for _, s := range t.byName {
		if s.stream == nil {
			continue
		}
		told := s.stream.account
		if toldBytes, toldFiles := told.Room(); told.GetQuota() != t.account.GetQuota() || far(toldBytes, bytes) || far(toldFiles, files) {
			t.send(s, s.stream, &wire.Frame{})
		}
	}
}

// streaming returns how many sessions have a stream.
func (t *sessionTable) streaming() (n uint32) {
	for _, s := range t.byName {
		if s.stream != nil {
			n++
		}
	}
	return n
}
