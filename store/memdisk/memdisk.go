// Package memdisk is a store.Disk in memory, for tests and the simulation. It can be slow, and can
// lose power in the middle of a write.
package memdisk

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"votefs/store"
	"votefs/store/base/span"
	"votefs/store/record"
)

var errPowerCut = errors.New("the disk has lost power")

type stamped struct {
	value []byte
	stamp uint64
}

// Device is the medium together with one spell of power.
type Device struct {
	delay func()
	full  atomic.Bool

	mu    sync.Mutex // guards the rest; delay is never called under it
	items *btree.Map[string, stamped]
	stamp uint64
	off   bool
}

// New returns an empty disk. Each write calls delay, if there is one, before it becomes durable and
// again before it returns, so that a crash can fall on either side.
func New(delay func()) *Device {
	if delay == nil {
		delay = func() {}
	}
	return &Device{delay: delay, items: &btree.Map[string, stamped]{}}
}

// Crash cuts the power, so that all writes to d fail, and returns the disk as the next start finds it.
func (d *Device) Crash() *Device {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.off = true
	return &Device{delay: d.delay, items: d.items.Copy(), stamp: d.stamp}
}

// Get implements store.Disk.
func (d *Device) Get(key string) ([]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	it, _ := d.items.Get(key)
	return it.value, nil
}

// Image returns a copy of the medium as it is now.
func (d *Device) Image() *Device {
	d.mu.Lock()
	defer d.mu.Unlock()
	return &Device{delay: d.delay, items: d.items.Copy(), stamp: d.stamp}
}

// Has implements store.Disk.
func (d *Device) Has(key string) (bool, error) {
	value, err := d.Get(key)
	return value != nil, err
}

// Write implements store.Disk.
func (d *Device) Write(writes []record.Write) error {
	d.delay()
	defer d.delay()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.off {
		return errPowerCut
	}
	d.stamp++
	for _, w := range writes {
		if w.Value == nil {
			d.items.Delete(w.Key)
		} else {
			d.items.Set(w.Key, stamped{w.Value, d.stamp})
		}
	}
	return nil
}

// Stamp implements store.Disk.
func (d *Device) Stamp() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.stamp
}

// Fill has the disk report that it has no room. Writes still succeed.
func (d *Device) Fill() { d.full.Store(true) }

// Space implements store.Disk. Only Fill fills the disk.
func (d *Device) Space() (totalBytes, freeBytes uint64) {
	if d.full.Load() {
		return 1 << 40, 0
	}
	return 1 << 40, 1 << 40
}

// Verify implements store.Disk. Memory is never damaged.
func (*Device) Verify() error { return nil }

// Close implements store.Disk.
func (*Device) Close() error { return nil }

// View implements store.Disk.
func (d *Device) View() store.View {
	d.mu.Lock()
	defer d.mu.Unlock()
	return snapshot{d.items.Copy()}
}

type snapshot struct{ items *btree.Map[string, stamped] }

func (v snapshot) Ascend(r span.Range, since uint64, visit func(string, []byte) bool) error {
	v.items.Ascend(r.Lo, func(key string, it stamped) bool {
		return key < r.Hi && (it.stamp <= since || visit(key, it.value))
	})
	return nil
}

func (v snapshot) Keys(r span.Range, visit func(string) bool) error {
	return v.Ascend(r, 0, func(key string, _ []byte) bool { return visit(key) })
}

func (v snapshot) Last(r span.Range) (last string, value []byte, err error) {
	v.items.Descend(r.Hi, func(key string, it stamped) bool {
		if r.Has(key) {
			last, value = key, it.value
		}
		return key == r.Hi
	})
	return last, value, nil
}

func (snapshot) Close() {}
