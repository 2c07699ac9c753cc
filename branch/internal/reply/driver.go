package reply

import (
	"time"

	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Driver returns the txn.Driver of the coordinators' transactions.
func (p *Replier) Driver() txn.Driver { return driver{p} }

type driver struct{ replier *Replier }

func (d driver) VoteDurable(t *txn.Txn) { d.replier.Answer(t) }

func (driver) Ended(*txn.Txn) {}

// AppendQuestions asks each other participant whether it had voted too. One whose vote does not decide has voted before any whose
// vote does was asked to.
func (d driver) AppendQuestions(questions []bus.Vote, t *txn.Txn) []bus.Vote {
	for _, token := range t.Tokens {
		if token.Branch != d.replier.Proc.Name && node.Decides(token) {
			questions = append(questions, bus.Vote{Txn: t.ID, Token: token})
		}
	}
	return questions
}

func (driver) Stuck(t *txn.Txn, _ time.Duration) string {
	if t.Doubt == nil {
		return ""
	}
	return "is in doubt until branch " + t.Doubt.Branch + " is back"
}
