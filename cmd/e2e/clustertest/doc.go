// Package clustertest tests what an operator does with a cluster of the real binary: containers, rules, members,
// restarts, and the slips and the advice that come with them.
package clustertest
