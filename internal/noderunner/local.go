package noderunner

import (
	"bytes"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/internal/node"
)

// localRunners maps a localAddress to the *Runner in this process that serves it.
var localRunners sync.Map

type localAddress struct {
	conn    *nats.Conn
	subject string
}

// registerLocal adds the runner to localRunners for its Local subjects, or removes it. A standby is not listed, so that frames for
// its branch still cross NATS to the owner.
func (r *Runner) registerLocal(subs []node.Subscription, serving bool) {
	for _, s := range subs {
		switch address := (localAddress{r.conn, s.Subject}); {
		case !r.options.Local || !s.Local:
		case serving:
			localRunners.Store(address, r)
		default:
			localRunners.CompareAndDelete(address, r)
		}
	}
}

// deliverLocally gives p to the runner in this process that serves its subject, and reports whether there
// is one. Like NATS, it drops what a full backlog cannot take.
func (r *Runner) deliverLocally(p *node.Packet) bool {
	found, _ := localRunners.Load(localAddress{r.conn, p.Subject})
	to, ok := found.(*Runner)
	if ok {
		select {
		case to.arrivals[node.Work] <- &nats.Msg{Subject: p.Subject, Reply: p.Reply, Data: bytes.Clone(p.Data)}:
		default:
		}
	}
	return ok
}
