// Package jsclient is the JetStream client that all of a branch's streams share. It owns the domain that true acknowledgements name,
// judges servers' versions and replicas, and explains why a stream does not acknowledge.
//
// It imports bus, jsapi, natsconn, natsreq and nats.go.
package jsclient

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsapi"
)

// A message gets AckTime for its acknowledgement, and more for its size, in case the network is slow.
const (
	AckTime        = 1500 * time.Millisecond
	AckTimePerByte = time.Second / (256 << 10)
)

// ReadTime is how long a stored message usually gets to arrive.
const ReadTime = 1500 * time.Millisecond

// A replica counts as current if it has been heard from within ReplicaSilence, and lags by less than replicaLag messages.
// JetStream's own verdict flickers under load.
const (
	ReplicaSilence = 3 * time.Second
	replicaLag     = 1000
)

// Client is safe for concurrent use.
type Client struct {
	*jsapi.API
	// Local tells that the JetStream is the connected server's: no domain or API prefix was given.
	Local bool

	vacant string // a subject on which nobody answers
	domain atomic.Pointer[string]
}

// New returns a client of the JetStream at a place. It makes no request, and must be closed.
func New(conn *nats.Conn, place jsapi.Place, subjects bus.Subjects) (*Client, error) {
	api, err := jsapi.New(conn, place)
	if err != nil {
		return nil, err
	}
	return &Client{API: api, Local: place == jsapi.Place{}, vacant: subjects.BranchControl("-")}, nil
}

// Info returns a stream's settings and state.
func (c *Client) Info(ctx context.Context, stream string) (*jetstream.StreamInfo, error) {
	return c.Stream(ctx, stream, "", c.vacant)
}

// Domain returns the domain that this JetStream's acknowledgements name, or nil while that is not known. A stream of the same name in
// another domain acknowledges too.
func (c *Client) Domain() *string { return c.domain.Load() }

// SetDomain records the domain, as the account's information gives it.
func (c *Client) SetDomain(domain string) { c.domain.Store(&domain) }

// CurrentReplicas returns how many of a stream's replicas are up to date.
func CurrentReplicas(s *jetstream.StreamInfo) int {
	n := 1
	if s.Cluster != nil {
		for _, peer := range s.Cluster.Replicas {
			if !peer.Offline && peer.Active < ReplicaSilence && (peer.Current || peer.Active > 0 && peer.Lag < min(replicaLag, s.State.Msgs)) {
				n++
			}
		}
	}
	return n
}

// OlderThan reports whether a server's version is before least, which has three numbers. One that cannot be read is not.
func OlderThan(version string, least []int) bool {
	v := make([]int, len(least))
	_, err := fmt.Sscanf(version, "%d.%d.%d", &v[0], &v[1], &v[2])
	return err == nil && slices.Compare(v, least) < 0
}
