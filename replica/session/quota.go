// All sessions draw on the same quota, so none has more than its share of the room pending. Near the limit that is one
// transaction, by which each session can overshoot.

package session

import (
	"errors"

	"votefs/replica/wire"
)

// ErrQuota says that a transaction would take the container past its quota.
var ErrQuota = errors.New("the container's quota is used up")

// quota is a session's view of its container's.
type quota struct {
	account      *wire.Account // as of the last transaction that is known to have committed; nil without a quota
	sessions     int64
	bytes, files int64 // what pending transactions add
	counted      int   // how many of them add or free anything
}

// pend counts a transaction in, with 1, or out, with -1.
func (q *quota) pend(txn *wire.Txn, sign int) {
	if txn.AddedBytes != 0 || txn.AddedFiles != 0 {
		q.bytes, q.files, q.counted = q.bytes+int64(sign)*max(txn.AddedBytes, 0), q.files+int64(sign)*max(txn.AddedFiles, 0), q.counted+sign
	}
}

func (q *quota) shares() (bytes, files int64) {
	bytes, files = q.account.Room()
	return bytes / (2 * max(q.sessions, 1)), files / (2 * max(q.sessions, 1))
}

// mustDrain reports whether tx has to wait for pending transactions, before it can be accepted or refused.
func (q *quota) mustDrain(tx *Tx) bool {
	if q.account == nil || q.counted == 0 {
		return false
	}
	bytes, files := q.shares()
	return tx.addedBytes > 0 && q.bytes+tx.addedBytes > bytes || tx.addedFiles > 0 && q.files+tx.addedFiles > files
}

func (q *quota) refuses(tx *Tx) bool {
	bytes, files := q.account.Room()
	return !tx.exempt && (tx.addedBytes > max(bytes, 0) || tx.addedFiles > max(files, 0))
}

// Grow adds to what the transaction counts for against the quota. Either may be negative.
func (tx *Tx) Grow(bytes, files int64) {
	tx.addedBytes, tx.addedFiles = tx.addedBytes+bytes, tx.addedFiles+files
}

// Exempt has the transaction counted, but never refused by the quota.
func (tx *Tx) Exempt() { tx.exempt = true }

// Share returns how many bytes a transaction can add with no risk that the sessions together pass the quota.
func (tx *Tx) Share() uint64 {
	bytes, _ := tx.s.queue.quota.shares()
	return uint64(max(bytes, 0))
}

// Account returns the container's quota and usage as last heard, or nil.
func (s *Session) Account() *wire.Account {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queue.quota.account
}
