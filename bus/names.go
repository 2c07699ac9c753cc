package bus

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/txbus/txbus/bus/safe"
)

// Limits on what a client may ask for. A request past one is refused, with an error that names the limit.
const (
	MaxNameBytes  = 256      // a key's name, or an idempotency key
	MaxTextBytes  = 64 << 10 // a text value
	MaxOps        = 100_000  // operations in one transaction
	MaxWriteBytes = 8 << 20  // names and values written by one transaction
	MaxReadBytes  = 16 << 20 // values read by one request; a whole transaction is one request
)

const (
	maxBranchBytes = 48
	maxPrefixBytes = 128
)

// ErrLimit is matched by every error that reports input past a limit.
var ErrLimit = errors.New("over a limit")

// BranchName returns the canonical, upper-case form of a branch's name. None starts with a dash, so a key is
// never taken for a flag, or by a spreadsheet for a formula.
func BranchName(name string) (string, error) {
	if len(name) > maxBranchBytes || safe.Token(name) != nil || name[0] == '-' {
		return "", fmt.Errorf("bad branch name %s: use 1 to %d letters, digits, _ or inner -", safe.Brief(name), maxBranchBytes)
	}
	return strings.ToUpper(name), nil
}

// SplitKey takes BRANCH.name apart, and returns the branch in its canonical form.
func SplitKey(key string) (branch, name string, err error) {
	branch, name, ok := strings.Cut(key, ".")
	if !ok || branch == "" || name == "" {
		return "", "", fmt.Errorf("bad key %s: a key is BRANCH.name, such as A.foo", safe.Brief(key))
	}
	branch, err = BranchName(branch)
	if err != nil {
		return "", "", err
	}
	return branch, name, checkName(name)
}

// checkName accepts printable UTF-8 without white space.
func checkName(name string) error {
	switch {
	case name == "":
		return errors.New("a key's name is empty")
	case len(name) > MaxNameBytes:
		return fmt.Errorf("%w: a key's name has %d bytes, and the limit is %d", ErrLimit, len(name), MaxNameBytes)
	case plainASCII(name):
		return nil
	case !utf8.ValidString(name):
		return fmt.Errorf("bad name %s: it is not UTF-8", safe.Brief(name))
	}
	for _, r := range name {
		if unicode.IsSpace(r) || !safe.Printable(r) {
			return fmt.Errorf("bad name %s: %U is white space or not printable", safe.Brief(name), r)
		}
	}
	return nil
}

func plainASCII(name string) bool {
	for i := range len(name) {
		if name[i] <= ' ' || name[i] > '~' {
			return false
		}
	}
	return true
}
