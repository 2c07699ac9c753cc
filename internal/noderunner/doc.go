// Package noderunner runs a node.Machine on a NATS connection. It owns all that a machine lacks: the goroutine, the clock, the
// random source and the queues of incoming messages. It also answers requests for the machine's report, and stops a machine
// that is stuck. The simulator has a runner of its own.
//
// It imports bus, bus/safe, natsconn, node, nodereport and nats.go. No machine may use it.
package noderunner
