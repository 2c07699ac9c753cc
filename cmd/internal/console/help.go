package console

import (
	"fmt"
	"strings"

	"github.com/txbus/txbus/internal/script"
)

// help returns the answer to HELP.
func help() string {
	var lines []string
	add := func(example, text string) { lines = append(lines, fmt.Sprintf("%-22s %s", example, text)) }
	add("BEGIN", "start a transaction")
	add("BEGIN ONCE-AT A.key", "start one that commits at most once for this key; FINGERPRINT text may follow")
	add("BEGIN ONCE key", "the same, with the key on every branch")
	add("BEGIN READ ONLY", "start one that reads a snapshot, and takes no locks")
	for _, v := range script.Verbs() {
		spec := v.Spec()
		add(spec.Name+" "+spec.Example, spec.Help)
	}
	add("COMMIT", "make it all take effect, unless an account would end below its floor")
	add("ABORT", "take it all back; also ends a wait for a lock, as Ctrl-C does")
	add("a read alone", "on a terminal, BALANCE, GET, SCAN and the like need no BEGIN")
	add("HELP, QUIT", "Tab completes verbs and branches; Ctrl-D quits too")
	return strings.Join(lines, "\n")
}
