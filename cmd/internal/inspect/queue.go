package inspect

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/nodesurvey"
)

// probesEach is how many requests each member of the queue group gets on average. One is missed less than once in a million times.
const probesEach = 14

const swallowAdvice = "resume it, or kill it"

// silent returns the coordinators that others have stopped hearing from, and that have not answered either.
func (s *Status) silent() (all []nodereport.SilentCoordinator) {
	for i := range s.Nodes {
		for _, c := range s.Nodes[i].Silent {
			switch at := slices.IndexFunc(all, func(other nodereport.SilentCoordinator) bool { return other.Name == c.Name }); {
			case slices.ContainsFunc(s.Nodes, func(n Node) bool { return n.Name == c.Name }):
			case at < 0:
				all = append(all, c)
			case c.Subscribed:
				all[at] = c
			}
		}
	}
	return all
}

func describe(c nodereport.SilentCoordinator) string {
	return safe.Text(fmt.Sprintf("coordinator %s in process %s has been silent for %v", c.Name, c.Process, c.For.Round(time.Second)))
}

// judgeSilent complains of the coordinators that are known to get requests and answer none, as a paused process does.
func (s *Status) judgeSilent() {
	for _, c := range s.silent() {
		if c.Subscribed {
			s.complain("%s, and NATS still gives it requests: %s", describe(c), swallowAdvice)
		}
	}
}

// ProbeQueue sends requests to the coordinators' queue group, and complains if some get no answer. So it finds a paused coordinator
// even if no other knows of it, or if a subscriber to > keeps NATS from telling whether it has ended. It may take seconds.
func (s *Status) ProbeQueue(ctx context.Context, conn *nats.Conn, subjects bus.Subjects) error {
	coordinators := 0
	for i := range s.Nodes {
		if n := &s.Nodes[i]; n.IsCoordinator() && !n.Stopping {
			coordinators++
		}
	}
	if coordinators == 0 || slices.ContainsFunc(s.silent(), func(c nodereport.SilentCoordinator) bool { return c.Subscribed }) {
		return nil // the trouble is known
	}
	sent := probesEach * (coordinators + 1)
	unanswered, err := nodesurvey.ProbeQueue(ctx, conn, subjects, sent)
	if err != nil || unanswered == 0 {
		return err
	}
	// One that has just been paused is missed by the others only about now.
	time.Sleep(node.Tick)
	later, err := Survey(ctx, conn, subjects, false, nil)
	if err != nil {
		return err
	}
	var suspects []string
	for _, c := range later.silent() {
		suspects = append(suspects, describe(c))
	}
	if len(suspects) == 0 {
		suspects = []string{"look for a process of txbus that is not listed above"}
	}
	s.complain("%d of %d requests to the coordinators got no answer, as when one is paused: %s; %s",
		unanswered, sent, strings.Join(suspects, ", and "), swallowAdvice)
	s.Healthy = false
	return nil
}
