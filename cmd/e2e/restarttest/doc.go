// Package restarttest checks that mounts outlive their node's process, through `votefs restart` and through a crash.
package restarttest
