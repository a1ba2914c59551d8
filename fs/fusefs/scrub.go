package fusefs

import (
	"votefs/fs/posix"
	"votefs/fs/schema"
)

// Scrubber checks and repairs the structure of one container.
type Scrubber = posix.Checker

// ScrubOptions configure a Scrubber, and need no Owner.
type ScrubOptions = posix.ScrubOptions

// Fault is damage to the structure.
type Fault = posix.Fault

// NewScrubber returns a Scrubber that gives what it creates to the owner of this process.
func NewScrubber(open Sessions, o ScrubOptions) *Scrubber {
	o.Owner = ProcessOwner()
	return posix.New2(posix.Sessions(open), o)
}

// Concerns returns the inode that a key belongs to, or 0, and the name in it if the key is that of a name.
func Concerns(key string) (inode uint64, name string) {
	if !schema.Everything.Has(key) {
		return 0, ""
	}
	if schema.IsName(key) {
		name = schema.Name(key)
	}
	return schema.Inode(key), name
}
