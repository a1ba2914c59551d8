// Package faulttest tests the real binary against damaged, full and frozen disks, jumping clocks and lost quorums.
package faulttest
