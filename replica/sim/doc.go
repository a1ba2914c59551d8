// Package sim is a seeded simulation of the real replica code, and consists only of tests. Whole
// clusters run on a fake clock, over a network and disks that fail. Each run checks that its history
// is linearizable, then heals everything and demands progress and identical copies.
//
//	go test ./replica/sim -seeds 1000 -first 1
//
// A seed fixes the layout and the faults but not Go's scheduling, so a failure prints its story.
package sim
