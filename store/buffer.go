package store

import (
	"sync/atomic"

	"google.golang.org/protobuf/proto"
)

// pendingWrite is a write that has not reached the disk. With neither field set it is a deletion.
type pendingWrite struct {
	record proto.Message // encoded only when written, since most are replaced before that
	data   []byte
}

// writeBuffer is the disk together with the writes that are on their way to it. Its reads return no error: they record
// it as the store's failure, and find nothing. Store.mu guards it, except for failed.
type writeBuffer struct {
	disk     Disk
	view     View                    // opened when first needed, and closed when Store.mu is released
	dirty    map[string]pendingWrite // for the next Sync
	flushing map[string]pendingWrite // being written now
	failure  error                   // has stopped the store, or is errClosed
	failed   atomic.Pointer[error]   // a failure other than errClosed
}

func (b *writeBuffer) put(key string, m proto.Message) { b.dirty[key] = pendingWrite{record: m} }

func (b *writeBuffer) delete(key string) { b.dirty[key] = pendingWrite{} }

// unwritten returns the write to key that is still on its way to the disk.
func (b *writeBuffer) unwritten(key string) (pendingWrite, bool) {
	w, ok := b.dirty[key]
	if !ok {
		w, ok = b.flushing[key]
	}
	return w, ok
}

func (b *writeBuffer) exists(key string) bool {
	if w, ok := b.unwritten(key); ok {
		return w.record != nil || w.data != nil
	}
	found, err := b.disk.Has(key)
	b.fail(err)
	return found
}

// read decodes the record that the disk has at key, and reports whether there is one.
func (b *writeBuffer) read(key string, into proto.Message) bool {
	data, err := b.disk.Get(key)
	if err == nil && data != nil {
		err = unseal(key, data, into)
	}
	b.fail(err)
	return err == nil && data != nil
}

// current returns the record at key, written or not, or nil.
func current[T any, Record interface {
	*T
	proto.Message
}](b *writeBuffer, key string) Record {
	if w, ok := b.unwritten(key); ok {
		r, _ := w.record.(Record)
		return r
	}
	if r := Record(new(T)); b.read(key, r) {
		return r
	}
	return nil
}

func (b *writeBuffer) snapshot() View {
	if b.view == nil {
		b.view = b.disk.View()
	}
	return b.view
}

func (b *writeBuffer) fail(err error) {
	if err != nil && b.failure == nil {
		b.failure = err
		b.failed.Store(new(err))
	}
}
