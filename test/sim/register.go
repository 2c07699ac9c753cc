package sim

import (
	"errors"
	"time"

	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
)

var errDenied = errors.New("permissions violation")

// startReading runs a coordinator that reads the register as its runner does, or that is denied that.
func (w *World) startReading(host *Host, cfg coord.Config, denied bool) *Process {
	var p *Process
	read := func() {
		w.After(w.Between(latency, 8*latency), func() {
			result := node.RegisterResult{Roster: w.Disk.roster()}
			if denied {
				result = node.RegisterResult{Err: errDenied, Denied: true}
			} else if w.Chance(w.Disk.Timeout) {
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
