// Package nettest tests, on the real binary, how nodes find, reach and refuse
// one another, and measures the transport between them.
package nettest
