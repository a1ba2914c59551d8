package blobs

import (
	"encoding/binary"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"
)

// Badger keeps every file of its value log open and mapped, reads them through the mappings, and has no option to do
// otherwise. A fault on a bad block is then SIGBUS, and one on a hung disk stops Go's collector and so the process. So
// this package leaves badger only the file that it is writing, and reads the log with system calls. That takes a few of
// badger's private fields. All are named in this file, and any test of the package panics if an upgrade moves one.

// private returns a field of a struct, by a path of names, in a form that can be used and set.
func private(of any, path ...string) reflect.Value {
	v := reflect.ValueOf(of)
	for _, name := range path {
		f := reflect.Indirect(v).FieldByName(name)
		v = reflect.NewAt(f.Type(), unsafe.Pointer(f.UnsafeAddr())).Elem()
	}
	return v
}

func pointTo[T any](of any, path ...string) *T {
	p, _ := reflect.TypeAssert[*T](private(of, path...).Addr())
	return p
}

// A place is where a value's record lies in the log.
type place struct{ file, length, offset uint32 }

var pointerOffset, metaOffset = offsetOf("vptr", reflect.TypeFor[[]byte]()), offsetOf("meta", reflect.TypeFor[byte]())

func offsetOf(name string, want reflect.Type) uintptr {
	f, _ := reflect.TypeFor[badger.Item]().FieldByName(name)
	if f.Type != want {
		panic("badger's Item has no " + name)
	}
	return f.Offset
}

// placeOf reports false for a value that is so small that the item has it.
func placeOf(item *badger.Item) (place, bool) {
	const inLog = 1 << 1
	p := *(*[]byte)(unsafe.Add(unsafe.Pointer(item), pointerOffset))
	if *(*byte)(unsafe.Add(unsafe.Pointer(item), metaOffset))&inLog == 0 || len(p) < 12 {
		return place{}, false
	}
	return place{binary.NativeEndian.Uint32(p), binary.NativeEndian.Uint32(p[4:]), binary.NativeEndian.Uint32(p[8:])}, true
}

// internals are the parts of an open database that the store reaches into. Only its writer may use them.
type internals struct {
	db        *badger.DB
	filesLock *sync.RWMutex
	logs      reflect.Value // by number
	newest    *uint32
	written   *atomic.Uint32 // bytes of the newest
}

func internalsOf(db *badger.DB) internals {
	return internals{
		db, pointTo[sync.RWMutex](db, "vlog", "filesLock"), private(db, "vlog", "filesMap"),
		pointTo[uint32](db, "vlog", "maxFid"), pointTo[atomic.Uint32](db, "vlog", "writableLogOffset"),
	}
}

func (in internals) log(number uint32) any {
	return in.logs.MapIndex(reflect.ValueOf(number)).Interface()
}

// mapped returns the mapping of the file that badger is writing.
func (in internals) mapped() []byte {
	return (*pointTo[*z.MmapFile](in.log(*in.newest), "MmapFile")).Data
}

// unwrittenJournal returns the rest of the mapping in which badger logs its memtable.
func (in internals) unwrittenJournal() []byte {
	wal := private(in.db, "mt", "wal").Interface()
	data := (*pointTo[*z.MmapFile](wal, "MmapFile")).Data
	return data[min(len(data), int(*pointTo[uint32](wal, "writeAt"))):]
}

// moveLogs tells badger that its newest file is now at path, and that later ones are to be made in dir.
func (in internals) moveLogs(dir, path string) {
	*pointTo[string](in.db, "vlog", "dirPath"), *pointTo[string](in.log(*in.newest), "path") = dir, path
}

// releaseFullLogs makes badger forget every file but the newest, and closes them.
func (in internals) releaseFullLogs() (err error) {
	in.filesLock.Lock()
	defer in.filesLock.Unlock()
	for _, key := range in.logs.MapKeys() {
		if number := uint32(key.Uint()); number != *in.newest && err == nil {
			err = (*pointTo[*z.MmapFile](in.log(number), "MmapFile")).Close(-1)
			in.logs.SetMapIndex(key, reflect.Value{})
		}
	}
	return err
}

// eachTable visits the mapping of every table. No merge may be under way.
func (in internals) eachTable(visit func(id uint64, data []byte)) {
	for _, level := range private(in.db, "lc", "levels").Seq2() {
		lock := pointTo[sync.RWMutex](level.Interface(), "RWMutex")
		lock.RLock()
		tables := slices.Clone(*pointTo[[]*table.Table](level.Interface(), "tables"))
		lock.RUnlock()
		for _, t := range tables {
			visit(t.ID(), t.Data)
		}
	}
}
