// Package protocoltest tests dynamic voting, ghosts and the proofs of death on the real binary, with
// each node in a network namespace. The tests log how long takeovers took, and assert nothing of it.
// The flag -long adds slower variants.
package protocoltest
