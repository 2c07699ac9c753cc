// Package sim is a deterministic simulator. It runs the branch, coordinator, detector and client machines that ship, and the real
// codec, on a fake network, JetStream and clock. A seed picks the topology, the workload and the faults, and replays exactly.
//
// World is the simulated environment, which scripted tests use directly. Run plays one seed's scenario in it: it starts a cluster,
// runs a workload under faults, checks what the clients saw, and ends with an episode. The files are named by their part:
//
//	world*        the clock, the processes and the network
//	jetstream*    the branches' logs, the register, and the streams of events and of changes
//	scenario, run the parts of one seed put together, and the order of its phases
//	settings*     what a seed draws before anything starts
//	cluster       the nodes, and their restarts
//	load*         the clients that run the workload, in Go, plain text and JSON
//	fault*        what goes wrong meanwhile
//	check*        what must hold all the same
//	episode*      rare situations, which are set up on purpose and have checks of their own
//
// Every random choice comes from World.Rand. So to add, remove or reorder a draw changes what every seed plays.
//
// It may import any package of txbus but embedded. Only tests, and the command in run, import it.
package sim
