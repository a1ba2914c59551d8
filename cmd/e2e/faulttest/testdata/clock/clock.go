package main

import (
	"os"
	"slices"
	"syscall"
	"unsafe"
)

// The seconds to add to the wall clock, and the vDSO's clock_gettime.
var (
	clockShift *int64
	realClock  uintptr
)

// shiftClock puts a wrapper around the function through which the runtime reads every clock.
func shiftClock()

// The shift is a shared mapping of the file beside the data directory, so a test can change it at any moment.
func init() {
	file, err := os.Open(os.Args[slices.Index(os.Args, "--data")+1] + ".clock")
	if err != nil {
		panic(err)
	}
	page, err := syscall.Mmap(int(file.Fd()), 0, 8, syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		panic(err)
	}
	clockShift = (*int64)(unsafe.Pointer(&page[0]))
	shiftClock()
}
