// Package torture tests the promises on real nodes, which run checked workloads through a seeded schedule of faults or
// through power cuts. By default its tests make a short run of each; scripts/torture makes long ones.
package torture
