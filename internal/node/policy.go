package node

import (
	"errors"
	"fmt"

	"github.com/txbus/txbus/bus"
)

// Disagree settles a meeting of a branch and a coordinator whose deadlock policies differ, on the side of self. It
// returns why the branch cannot be used, and for a newcomer the error that stops it. Nodes that meet later only keep
// apart, which is logged unless self has been warned.
func Disagree(env *Env, now Now, self, other *bus.Node, warned bool) (trouble string, stop error) {
	branch, coord, then := self, other, " "
	if self.Role == bus.Coordinator {
		branch, coord, then = other, self, ": it "
	}
	policies := fmt.Sprintf("runs with --deadlock %s, but coordinator %s runs with --deadlock %s: all nodes must agree",
		branch.Policy, coord.Branch, coord.Policy)
	text := "branch " + branch.Branch + then + policies
	if now.Mono-env.Start.Mono < Youth && other.Started < self.Started {
		stop = errors.New(text)
	} else if !warned {
		env.Logger.Error(text)
	}
	return "it " + policies, stop
}
