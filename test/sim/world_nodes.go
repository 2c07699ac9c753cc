package sim

import (
	"errors"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
)

var errDenied = errors.New("permissions violation")

// StartBranch runs a branch on a host.
func (w *World) StartBranch(host *Host, cfg branch.Config) *Process {
	return w.Start(host, cfg.Name, func(env node.Env) (node.Machine, error) { return branch.NewMachine(cfg, env) })
}

// StartCoordinator runs a coordinator on a host. It knows of the register only what the branches tell it.
func (w *World) StartCoordinator(host *Host, cfg coord.Config) *Process {
	return w.Start(host, "", func(env node.Env) (node.Machine, error) { return coord.NewMachine(cfg, env) })
}

// startCoordinatorWithRegister runs one that also reads the register, as its runner would. With denied, NATS refuses it that.
func (w *World) startCoordinatorWithRegister(host *Host, cfg coord.Config, denied bool) *Process {
	var p *Process
	read := func() {
		w.After(w.Between(latency, 8*latency), func() {
			result := node.RegisterResult{Roster: w.JetStream.roster()}
			if denied {
				result = node.RegisterResult{Err: errDenied, Denied: true}
			} else if w.Chance(w.JetStream.Timeout) {
				result = node.RegisterResult{Err: errLogTimeout}
			}
			p.Do(func() { p.Machine.(node.Coordinator).RegisterDone(result) })
		})
	}
	p = w.Start(host, "", func(env node.Env) (node.Machine, error) {
		env.ReadRegister = read
		return coord.NewMachine(cfg, env)
	})
	var again func()
	again = func() {
		if p.Alive() {
			read()
			w.After(5*time.Second, again)
		}
	}
	again()
	return p
}
