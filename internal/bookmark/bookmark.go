// Package bookmark is the text value that each branch has while a restore is under way. It tells the restore where to go on, and
// the branch to refuse all else.
//
// It imports nothing of this module.
package bookmark

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Prefix starts a bookmark's name. The rest is its backup's ID, of idDigits hex digits.
const (
	Prefix   = "txbus-restore/"
	idDigits = 16
)

// Is reports whether a name is a bookmark's.
func Is(name string) bool {
	id, found := strings.CutPrefix(name, Prefix)
	return found && len(id) == idDigits && strings.Trim(id, "0123456789abcdef") == ""
}

// Place is how far a branch has come: so many of the backup's blocks, and so many records of the next.
type Place struct{ Blocks, Records int }

// Text returns a bookmark's value, such as "12+500 2026-12-21T03:00:00Z". Taken is when the backup was.
func Text(at Place, taken time.Time) string {
	return fmt.Sprintf("%d+%d %s", at.Blocks, at.Records, taken.UTC().Format(time.RFC3339))
}

// Parse is the reverse of Text. Only the count of blocks must be there, and without the time that is zero.
func Parse(text string) (at Place, taken time.Time, err error) {
	place, when, _ := strings.Cut(text, " ")
	taken, _ = time.Parse(time.RFC3339, when)
	blocks, records, partial := strings.Cut(place, "+")
	at.Blocks, err = strconv.Atoi(blocks)
	if err == nil && partial {
		at.Records, err = strconv.Atoi(records)
	}
	if err != nil || at.Blocks < 0 || at.Records < 0 {
		return Place{}, taken, errors.New("it is no place in a backup")
	}
	return at, taken, nil
}
