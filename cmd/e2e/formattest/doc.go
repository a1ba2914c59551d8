// Package formattest opens a data directory of each disk format with the real binary. The node key in
// each fixture was made for it alone.
package formattest
