package branch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/register"
)

// A cluster is all durable or all in memory: the restart of a branch in memory would destroy whatever a durable one had paid into it.

// registerTime outlasts the election of a leader for the register's stream.
const registerTime = 15 * time.Second

const makeDurable = "start it as a durable branch (without --memory; for server, with --durable or --data)"

// judge is the nodesurvey.Comparison of a branch that is about to start.
func (c *Config) judge(other *nodereport.Report) (alike bool, conflict error) {
	name := safe.Text(other.Name)
	switch {
	case other.IsCoordinator():
		// If it knows of no other branch, there is none to wait for.
		return !slices.ContainsFunc(other.Up, func(branch string) bool { return branch != c.Name }), nil
	case other.Durable == c.Durable:
		return true, nil
	case other.Durable:
		return false, fmt.Errorf("it would be in memory, but branch %s is durable, and %s: %s, or use another --prefix", name, node.OneKind, makeDurable)
	}
	return false, fmt.Errorf("it would be durable, but branch %s is in memory, and %s: start it in memory too (--memory), "+
		"or back the others up, stop them and restore them as durable branches, or use another --prefix", name, node.OneKind)
}

// checkRegister fails if the cluster has durable branches, even if none is running.
func checkRegister(ctx context.Context, conn *nats.Conn, cfg *Config) error {
	api, err := jsapi.New(cmp.Or(cfg.LogConn, conn), jsapi.Place{Domain: cfg.Domain, APIPrefix: cfg.APIPrefix})
	if err != nil {
		return err
	}
	defer api.Close()
	for deadline := time.Now().Add(registerTime); ; {
		roster, _, err := register.New(api, cfg.Prefix).Roster(ctx)
		switch {
		case len(roster.Members) > 0:
			return fmt.Errorf("it would be in memory, but the cluster has durable branches (%s), and %s: %s, "+
				"or give those up with txbus forget, or use another --prefix", strings.Join(roster.Members, ", "), node.OneKind, makeDurable)
		case err == nil, errors.Is(err, natsreq.ErrDenied): // a user who is kept from JetStream has only the running nodes to go by
			return nil
		case ctx.Err() != nil || errors.Is(err, natsreq.ErrDeaf) || time.Now().After(deadline):
			return fmt.Errorf("cannot tell whether the cluster has durable branches: %w", jsapi.Explain(err))
		}
		select {
		case <-ctx.Done():
		case <-time.After(node.Tick / 2):
		}
	}
}
