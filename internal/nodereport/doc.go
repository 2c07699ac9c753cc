// Package nodereport is a node's description of itself, as txbus status, the metrics and the live page read it, and the JSON
// that it travels in. Machines fill reports in, and package nodesurvey collects them.
//
// It imports only bus, and does no I/O.
package nodereport
