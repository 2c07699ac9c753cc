package script

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
)

// BranchRequest is one plain-text request to a branch: <txn> <COMMAND> [args].
type BranchRequest struct {
	Txn    string // empty if the request has no valid name
	Action Action // Nothing if the command is unknown
	Op     bus.Op
	Count  uint64 // how many operations PREPARE or COMMIT expects the branch to have seen; zero for any
}

// ParseBranchRequest reads a request. After an error it still has the Txn and the Action, as far as
// they could be read.
func ParseBranchRequest(text []byte) (req BranchRequest, err error) {
	tooLong := len(text) > MaxLineBytes
	line := Trim(string(text[:min(len(text), MaxLineBytes)]))
	name, rest := Cut(line)
	word, rest := Cut(rest)
	if word == "" {
		return req, errors.New("a request is <txn> <COMMAND> [args], such as: tx42 DEPOSIT foo 10")
	}
	if err := safe.Token(name); err != nil {
		return req, fmt.Errorf("transaction: %w", err)
	}
	req.Txn = name
	command := upper(word)
	req.Op.Verb = verbs[command]
	switch {
	case command == "PREPARE":
		req.Action = Prepare
	case actions[command] > Begin:
		req.Action = actions[command]
	case req.Op.Verb != 0 && takenAtBranch(req.Op.Verb.Spec()):
		req.Action = Operate
	default:
		return req, fmt.Errorf("unknown command %s", quote(word))
	}
	switch {
	case tooLong:
		err = fmt.Errorf("%w: a text value may have %d KiB", bus.ErrLimit, bus.MaxTextBytes>>10)
	case strings.ContainsAny(line, "\r\n"):
		err = errors.New("a request is one line")
	case req.Action == Operate:
		if req.Op.Verb != bus.Memo {
			req.Op.Name, rest = Cut(rest)
		}
		err = parseArguments(&req.Op, rest)
	case req.Action != Abort && isDigits(rest):
		req.Count, err = strconv.ParseUint(rest, 10, 32)
		if err != nil {
			err = fmt.Errorf("bad count of operations %s", quote(rest))
		}
	default:
		err = nothingAfter(command, rest)
	}
	return req, err
}

// takenAtBranch reports whether a branch accepts a verb in plain text: only if its answer is one line, and needs no paging.
func takenAtBranch(spec *bus.VerbSpec) bool {
	return spec.Target != bus.TargetPrefix && spec.Target != bus.TargetFeed && spec.Result != bus.ResultEntries
}
