// Package scratch names the keys that `txbus bench` and `verify` make for themselves, and removes them. It uses only the
// public Go API.
package scratch

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/node"
)

// Kind is a command that makes keys.
type Kind struct {
	command string
	names   *regexp.Regexp // of its keys, after the prefix of a run
}

var (
	// Bench numbers its accounts.
	Bench = &Kind{"bench", regexp.MustCompile(`^\d+$`)}
	// Verify has accounts, text values and holds, under the number of their round.
	Verify = &Kind{"verify", regexp.MustCompile(`^(\d+/)?[ath]\d+$`)}
)

// Run is the keys of one run of a command.
type Run struct {
	// Name is such as bench-5gq0x2bd. It has 40 random bits, so no other run has it.
	Name string
	// Evidence, unless empty, starts the names of keys that are not to be removed.
	Evidence string

	kind *Kind
}

// NewRun names a run.
func (k *Kind) NewRun() *Run {
	return &Run{Name: node.Name(k.command, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))), kind: k}
}

var randomPart = regexp.MustCompile(`^[0-9a-z]{8}$`)

// Earlier returns the run of a name. It refuses any other name, so that it cannot be aimed at an application's keys.
func (k *Kind) Earlier(name string) (*Run, error) {
	name = strings.TrimSuffix(name, "/")
	if rest, ok := strings.CutPrefix(name, k.command+"-"); !ok || !randomPart.MatchString(rest) {
		return nil, fmt.Errorf("%s is not the name of a run, such as %s-5gq0x2bd", safe.Brief(name), k.command)
	}
	return &Run{Name: name, kind: k}, nil
}

// Prefix starts the name of each of its keys.
func (r *Run) Prefix() string { return r.Name + "/" }

// Remedy returns the command line that removes its keys.
func (r *Run) Remedy() string { return "txbus " + r.kind.command + " --remove " + r.Name }

// removes reports whether a key, as BRANCH.name, is one that the run can have made, and is not evidence.
func (r *Run) removes(key string) bool {
	_, name, _ := strings.Cut(key, ".")
	rest, ok := strings.CutPrefix(name, r.Prefix())
	return ok && r.kind.names.MatchString(rest) && (r.Evidence == "" || !strings.HasPrefix(name, r.Evidence))
}
