// Package formattest opens a data directory of each disk format with the real binary.
package formattest
