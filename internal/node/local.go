package node

import (
	"bytes"
	"sync"

	"github.com/nats-io/nats.go"
)

// switchboard maps a localAddress to the *Runner in this process that serves it.
var switchboard sync.Map

type localAddress struct {
	conn    *nats.Conn
	subject string
}

// offerLocally lists or unlists the runner for its Local subjects. A standby stays unlisted, so that
// frames for its branch still cross NATS to the owner.
func (r *Runner) offerLocally(subs []Subscription, serving bool) {
	for _, s := range subs {
		switch address := (localAddress{r.conn, s.Subject}); {
		case !r.options.Local || !s.Local:
		case serving:
			switchboard.Store(address, r)
		default:
			switchboard.CompareAndDelete(address, r)
		}
	}
}

// handOver gives p to the runner in this process that serves its subject, and reports whether there
// is one. Like NATS, it drops what a full backlog cannot take.
func (r *Runner) handOver(p *Packet) bool {
	found, _ := switchboard.Load(localAddress{r.conn, p.Subject})
	to, ok := found.(*Runner)
	if ok {
		select {
		case to.arrivals[Work] <- &nats.Msg{Subject: p.Subject, Reply: p.Reply, Data: bytes.Clone(p.Data)}:
		default:
		}
	}
	return ok
}
