// Package mounttest tests the filesystem from outside, through real mounts of the real binary. It needs root, and
// the programs git, go, sqlite3, vim, setfacl and setpriv.
package mounttest
