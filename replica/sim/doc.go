// Package sim is a seeded simulation of whole clusters, and consists only of tests. The real code runs
// on a fake clock, over a network and disks that fail.
//
//   - TestSimulation checks that transactions are linearizable. An oracle stands for the boot services.
//   - TestLocksProtect adds the filesystem, boot services and fences, and programs that share files
//     under locks.
//   - TestAConnectedQuorumServes makes faults permanent, and demands service wherever there is a quorum.
//
// The other tests are scripts. To run more seeds than the default:
//
//	go test ./replica/sim -run TestLocksProtect -seeds 200 -first 1
//
// A seed fixes the layout and the faults but not Go's scheduling, so a failure prints its story.
package sim
