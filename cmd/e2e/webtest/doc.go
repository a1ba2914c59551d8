// Package webtest tests the metrics, the health check and the live page of the real binary.
package webtest
