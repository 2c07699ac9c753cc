package branch

import (
	"fmt"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// audits counts the transactions that this process has refused because it had worked them out wrongly.
type audits struct{ failed int }

// audit returns why a transaction that is about to vote may not, or nil.
func (p *participant) audit(t *txn) *bus.Failure {
	err := p.exec.Audit(&t.writeSet)
	if err == nil {
		return nil
	}
	p.audits.failed++
	p.env.Logger.Error("a transaction has failed the self-check, and is refused: this is a fault in txbus", "branch", p.cfg.Name, "txn", t.id.String(), "cause", err)
	return p.unavailable(node.SelfCheck)
}

// describe names no key, since the probes show it to anyone.
func (a *audits) describe(r *node.Report) {
	if a.failed > 0 {
		r.Problems = append(r.Problems, fmt.Sprintf("%s (transactions refused for that: %d): see its log, and report the fault", node.SelfCheck, a.failed))
	}
}
