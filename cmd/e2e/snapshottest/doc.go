// Package snapshottest tests snapshots, shared bytes and quotas, on the real binary.
package snapshottest
