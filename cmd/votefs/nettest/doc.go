// Package nettest tests, on the real binary, how nodes find, accept and refuse
// one another, and measures the transport between them.
package nettest
