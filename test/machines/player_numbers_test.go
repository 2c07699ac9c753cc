package machines

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/txbus/txbus/test/sim"
)

// changeNumbers translates the numbers of changes, which come from the time, to and from those of scripts. A branch's numbers are
// consecutive within a run, and jump between runs. A script has 2:3 for the third number of the second run that a branch has stored,
// and new:1 for the first of a run that it has not. In a command they are those of the first branch that it names.
type changeNumbers struct {
	t         *testing.T
	jetStream *sim.JetStream
}

const runLength = 1000 // a run begins at a number that ends in 001

var (
	longNumber  = regexp.MustCompile(`\b1893\d{12}\b`)
	shortNumber = regexp.MustCompile(`\b(\d):(\d+)\b`)
	takesNumber = regexp.MustCompile(`^watch |BEFORE `)
	branchName  = regexp.MustCompile(`\b[A-Z]\b`)
)

// runs returns the thousands that a branch's stored changes have.
func (c changeNumbers) runs(branch string) (runs []uint64) {
	all, err := c.jetStream.Changes(branch)
	if err != nil {
		c.t.Fatal(err)
	}
	for _, change := range all {
		if !slices.Contains(runs, change.Seq/runLength) {
			runs = append(runs, change.Seq/runLength)
		}
	}
	return runs
}

func (c changeNumbers) shorten(line string) string {
	return longNumber.ReplaceAllStringFunc(line, func(text string) string {
		n, _ := strconv.ParseUint(text, 10, 64)
		for branch := 'A'; branch <= 'Z'; branch++ {
			if run := slices.Index(c.runs(string(branch)), n/runLength); run >= 0 {
				return fmt.Sprint(run+1, ":", n%runLength)
			}
		}
		return fmt.Sprint("new:", n%runLength)
	})
}

func (c changeNumbers) expand(command string) string {
	if !takesNumber.MatchString(command) {
		return command
	}
	return shortNumber.ReplaceAllStringFunc(command, func(text string) string {
		var run, n uint64
		runs := c.runs(branchName.FindString(command))
		if _, err := fmt.Sscanf(text, "%d:%d", &run, &n); err != nil || run-1 >= uint64(len(runs)) {
			c.t.Fatalf("%s: the branch has stored no such run", text)
		}
		return fmt.Sprint(runs[run-1]*runLength + n)
	})
}
