package cli

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/docker/go-units"
	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/cmd/internal/inspect"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/nodereport"
)

const (
	// rateTime is the pause between the two surveys that rates are worked out from. The first also has each owner check its log.
	rateTime = 500 * time.Millisecond
	// unsureTime is how long nodes get to find out what they do not know yet.
	unsureTime = 4 * time.Second
)

type statusCommand struct{ asJSON }

func (c *statusCommand) Run(ctx context.Context, g *globals) error {
	return g.inspect(ctx, func(conn *nats.Conn, subjects bus.Subjects) error {
		status, err := inspect.Survey(ctx, conn, subjects, false, nil)
		for deadline := time.Now().Add(unsureTime); err == nil; {
			time.Sleep(rateTime)
			status, err = inspect.Survey(ctx, conn, subjects, false, status)
			if err == nil && (!status.Unsure() || time.Now().After(deadline)) {
				break
			}
		}
		if err == nil {
			err = status.ProbeQueue(ctx, conn, subjects)
		}
		switch {
		case err != nil:
			return err
		case c.JSON:
			err = printJSON(status)
		default:
			err = printStatus(status)
		}
		if err == nil && !status.Healthy {
			return program.ErrReported
		}
		return err
	})
}

func printStatus(s *inspect.Status) error {
	var rows [][]string
	for _, table := range [][][]string{nodeTable(s), standbyTable(s), logTable(s), backlogTable(s), snapshotTable(s)} {
		if len(table) > 1 {
			rows = append(append(rows, table...), nil)
		}
	}
	if s.Healthy {
		rows = append(rows, []string{"healthy, with --deadlock " + s.Nodes[0].Policy.String()})
	}
	for _, warning := range s.Warnings {
		rows = append(rows, []string{"warning: " + warning})
	}
	for _, problem := range s.Problems {
		rows = append(rows, []string{"unhealthy: " + problem})
	}
	return printTable(rows)
}

func nodeTable(s *inspect.Status) [][]string {
	rows := [][]string{{"NODE", "ROLE", "PROCESS", "STATE KEPT", "KEYS", "OPEN", "COMMITS/S", "ABORTS/S", "MALFORMED", "UP"}}
	for i := range s.Nodes {
		n := &s.Nodes[i]
		kept, keys, aborts := "in memory", strconv.Itoa(n.Keys), "-"
		if n.IsCoordinator() {
			kept, keys, aborts = "-", "-", fmt.Sprintf("%.0f", n.AbortsPerSecond)
		} else if n.Durable {
			kept = "durable"
		}
		rows = append(rows, []string{
			n.Name, n.Role, n.Process, kept, keys, strconv.Itoa(n.Open), fmt.Sprintf("%.0f", n.CommitsPerSecond), aborts,
			strconv.FormatUint(n.Malformed, 10), n.Uptime.Round(time.Second).String(),
		})
	}
	return rows
}

func standbyTable(s *inspect.Status) [][]string {
	rows := [][]string{{"STANDBY FOR", "PROCESS", "COPY", "ENTRIES BEHIND", "TIME BEHIND"}}
	for i := range s.Nodes {
		switch n := &s.Nodes[i]; {
		case n.Following != nil:
			state := "catching up"
			if n.Following.CaughtUp {
				state = "caught up"
			}
			rows = append(rows, []string{n.Name, n.Process, state, strconv.FormatUint(n.Following.Entries, 10), n.Following.Behind.Round(time.Millisecond).String()})
		case n.Role == bus.Standby.String() && !slices.ContainsFunc(s.Nodes, func(o inspect.Node) bool { return o.Name == n.Name && o.Following != nil }):
			rows = append(rows, []string{n.Name, n.Process, "none", "-", "-"})
		}
	}
	return rows
}

func logTable(s *inspect.Status) [][]string {
	rows := [][]string{{"STREAM", "LOG", "REPLICAS", "SIZE", "ROOM LEFT"}}
	for i := range s.Nodes {
		log := s.Nodes[i].Log
		if log == nil {
			continue
		}
		room := "no known limit"
		if log.Room >= 0 {
			room = units.BytesSize(float64(log.Room))
		}
		rows = append(rows, []string{log.Stream, log.ID, fmt.Sprintf("%d of %d", log.Current, log.Replicas), units.BytesSize(float64(log.Bytes)), room})
	}
	return rows
}

func backlogTable(s *inspect.Status) [][]string {
	rows := [][]string{{"BRANCH", "SENDS", "SENT", "BACKLOG", "OLDEST", "SIZE"}}
	for i := range s.Nodes {
		n := &s.Nodes[i]
		for j, b := range []*nodereport.Backlog{n.Events, n.Changes} {
			if b != nil {
				rows = append(rows, []string{
					n.Name, []string{"events", "changes"}[j], strconv.FormatUint(b.Stored, 10), strconv.Itoa(b.Count), b.Age.Round(time.Millisecond).String(),
					units.BytesSize(float64(b.Bytes)) + " of " + units.BytesSize(float64(b.Limit)),
				})
			}
		}
	}
	return rows
}

func snapshotTable(s *inspect.Status) [][]string {
	rows := [][]string{{"BRANCH", "OPEN SNAPSHOTS", "OLDEST", "MEMORY"}}
	for i := range s.Nodes {
		if n := &s.Nodes[i]; n.Snapshots > 0 {
			rows = append(rows, []string{n.Name, strconv.Itoa(n.Snapshots), n.SnapshotAge.Round(time.Millisecond).String(), units.BytesSize(float64(n.SnapshotBytes))})
		}
	}
	return rows
}
