package node

import (
	"errors"
	"fmt"

	"github.com/txbus/txbus/bus"
)

// PolicyMismatch handles, at self, a branch and a coordinator whose deadlock policies differ. It returns why the branch cannot be used.
// If self has just started, and later than the other, it also returns the error that stops self. Otherwise the two only keep
// apart, which is logged unless warned is set.
func PolicyMismatch(env *Env, now Now, self, other *bus.Node, warned bool) (trouble string, stop error) {
	branch, coord, then := self, other, " "
	if self.Role == bus.Coordinator {
		branch, coord, then = other, self, ": it "
	}
	policies := fmt.Sprintf("runs with --deadlock %s, but coordinator %s runs with --deadlock %s: all nodes must agree",
		branch.Policy, coord.Name(), coord.Policy)
	text := "branch " + branch.Branch + then + policies
	if now.Mono-env.Start.Mono < StartupPeriod && other.Started < self.Started {
		stop = errors.New(text)
	} else if !warned {
		env.Logger.Error(text)
	}
	return "it " + policies, stop
}
