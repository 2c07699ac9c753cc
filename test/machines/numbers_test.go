package machines

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
)

// The numbers of changes come from the time. A script has 2:3 for the third number of the second run that a branch has stored, and
// new:1 for the first of a run that it has not. In a command they are those of the first branch that it names.

const runLength = 1000 // a run begins at a number that ends in 001

var (
	longNumber  = regexp.MustCompile(`\b1893\d{12}\b`)
	shortNumber = regexp.MustCompile(`\b(\d):(\d+)\b`)
	takesNumber = regexp.MustCompile(`^watch |BEFORE `)
	branchName  = regexp.MustCompile(`\b[A-Z]\b`)
)

// runs returns the thousands that a branch's stored changes have.
func (s *stage) runs(branch string) (runs []uint64) {
	all, err := s.Disk.Changes(branch)
	if err != nil {
		s.t.Fatal(err)
	}
	for _, c := range all {
		if !slices.Contains(runs, c.Seq/runLength) {
			runs = append(runs, c.Seq/runLength)
		}
	}
	return runs
}

func (s *stage) shortenNumbers(line string) string {
	return longNumber.ReplaceAllStringFunc(line, func(text string) string {
		n, _ := strconv.ParseUint(text, 10, 64)
		for branch := 'A'; branch <= 'Z'; branch++ {
			if run := slices.Index(s.runs(string(branch)), n/runLength); run >= 0 {
				return fmt.Sprint(run+1, ":", n%runLength)
			}
		}
		return fmt.Sprint("new:", n%runLength)
	})
}

func (s *stage) expandNumbers(command string) string {
	if !takesNumber.MatchString(command) {
		return command
	}
	return shortNumber.ReplaceAllStringFunc(command, func(text string) string {
		var run, n uint64
		runs := s.runs(branchName.FindString(command))
		if _, err := fmt.Sscanf(text, "%d:%d", &run, &n); err != nil || run-1 >= uint64(len(runs)) {
			s.t.Fatalf("%s: the branch has stored no such run", text)
		}
		return fmt.Sprint(runs[run-1]*runLength + n)
	})
}
