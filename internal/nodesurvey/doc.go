// Package nodesurvey asks the running nodes for their reports: for the operator's commands, and for a starting node that must
// know whether it fits the cluster.
//
// It imports bus, bus/safe, natsreq, node, nodereport and nats.go. No machine may use it.
package nodesurvey
