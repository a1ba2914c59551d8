// Package servicetest tests votefs as a system service, on the real binary:
// readiness, fstab, rolling restarts, logs and the package.
package servicetest
