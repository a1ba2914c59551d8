package fs

import (
	"votefs/fs/suite"
	"votefs/fs/tree"
)

// Scrubber checks and mends the structure of one container.
type Scrubber = tree.Scrubber

// ScrubOptions configure a Scrubber, and need no Owner.
type ScrubOptions = tree.ScrubOptions

// Fault is damage to the structure.
type Fault = tree.Fault

// NewScrubber returns a Scrubber that gives what it creates to the owner of this process.
func NewScrubber(open Sessions, o ScrubOptions) *Scrubber {
	o.Owner = processOwner()
	return tree.NewScrubber(tree.Sessions(open), o)
}

// Concerns returns the inode that a key belongs to, or 0, and the name in it if the key is that of a name.
func Concerns(key string) (inode uint64, name string) {
	if !suite.Everything.Has(key) {
		return 0, ""
	}
	if suite.IsName(key) {
		name = suite.Name(key)
	}
	return suite.Inode(key), name
}
