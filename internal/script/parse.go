// Package script is the command language: how lines such as "DEPOSIT A.foo 10" are read, and how
// replies are written. The programs, coord.any.run and a branch's plain-text protocol all use it.
//
// It imports bus, bus/safe, changes, limits and once.
package script

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// MaxLineBytes is the longest line worth reading: the largest text value, with room for its key and
// for padding.
const MaxLineBytes = bus.MaxTextBytes + 4096

// Action is what a line asks for.
type Action uint8

// The actions.
const (
	Nothing Action = iota // a blank line or a comment
	Begin
	Operate
	Prepare // only at a branch
	Commit
	Abort
)

// Command is one parsed line.
type Command struct {
	Action   Action
	Op       bus.Op // for Operate
	ReadOnly bool   // for Begin

	// For Begin: the name of an idempotency key, or "". At is its branch, if it names one, and then it may have a Fingerprint.
	Once, At, Fingerprint string
}

// Keyed returns a transaction's operations with the idempotency key of this Begin, if it has one.
func (c *Command) Keyed(ops []bus.Op) []bus.Op {
	switch {
	case c.At != "":
		return once.At(c.At, c.Once, c.Fingerprint, ops)
	case c.Once != "":
		return once.Everywhere(c.Once, ops)
	}
	return ops
}

var actions = map[string]Action{"BEGIN": Begin, "COMMIT": Commit, "ABORT": Abort}

// Verbs returns the verbs that a line may start with, in the order of their numbers.
func Verbs() []bus.Verb {
	return slices.DeleteFunc(bus.Verbs(), func(v bus.Verb) bool { return v.Spec().Help == "" })
}

var verbs = func() map[string]bus.Verb {
	byName := map[string]bus.Verb{}
	for _, v := range Verbs() {
		byName[v.String()] = v
	}
	return byName
}()

// Parse reads one line. After an error the Command still has the Action, if the first word was known.
func Parse(line string) (Command, error) {
	line = Trim(line)
	if IsBlank(line) {
		return Command{}, nil
	}
	word, rest := Cut(line)
	name := upper(word)
	switch action := actions[name]; action {
	case Begin:
		return parseBegin(rest)
	case Commit, Abort:
		return Command{Action: action}, nothingAfter(name, rest)
	default:
	}
	if verbs[name] == 0 {
		return Command{}, fmt.Errorf("unknown command %s", quote(word))
	}
	c := Command{Action: Operate, Op: bus.Op{Verb: verbs[name]}}
	key, rest := Cut(rest)
	var err error
	switch target := c.Op.Verb.Spec().Target; {
	case target == bus.TargetTransaction:
		_, rest = Cut(line)
	case key == "" && target != bus.TargetSubject:
		err = fmt.Errorf("%s needs a key, such as A.foo", name)
	default:
		err = SetTarget(&c.Op, key)
	}
	if err == nil {
		err = parseArguments(&c.Op, rest)
	}
	return c, err
}

// SetTarget gives an operation its Branch and Name, from the key, prefix, branch or subject that its verb takes.
func SetTarget(op *bus.Op, text string) (err error) {
	switch op.Verb.Spec().Target {
	case bus.TargetSubject:
		op.Name = text
	case bus.TargetPrefix, bus.TargetFeed:
		op.Branch, op.Name, _ = strings.Cut(text, ".")
		op.Branch, err = bus.BranchName(op.Branch)
	default:
		op.Branch, op.Name, err = bus.SplitKey(text)
	}
	return err
}

func parseBegin(rest string) (Command, error) {
	c := Command{Action: Begin}
	switch word, rest := Cut(rest); {
	case word == "":
	case upper(word) == "READ" && upper(rest) == "ONLY":
		c.ReadOnly = true
	case upper(word) == "ONCE-AT" && rest != "":
		return parseOnceAt(rest)
	case upper(word) == "ONCE" && strings.ContainsFunc(rest, unicode.IsSpace):
		return c, errors.New("an idempotency key has no white space: for one with a branch or a fingerprint, write BEGIN ONCE-AT A.invoice-17")
	case upper(word) == "ONCE" && rest != "":
		c.Once = rest
		return c, (&bus.Op{Verb: bus.Once, Name: rest}).Check()
	default:
		return c, errors.New("BEGIN takes nothing, READ ONLY, or ONCE-AT and an idempotency key such as A.invoice-17")
	}
	return c, nil
}

func parseOnceAt(rest string) (c Command, err error) {
	c.Action = Begin
	key, rest := Cut(rest)
	c.At, c.Once, err = bus.SplitKey(key)
	if err != nil {
		return c, err
	}
	if word, text := Cut(rest); upper(word) == "FINGERPRINT" && text != "" {
		c.Fingerprint = text
	} else if rest != "" {
		err = fmt.Errorf("unexpected %s after the idempotency key: only FINGERPRINT and some text may follow", quote(rest))
	}
	return c, err
}

func isDigits(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r < '0' || r > '9' })
}

func nothingAfter(what, rest string) error {
	if rest == "" {
		return nil
	}
	return fmt.Errorf("unexpected %s after %s", quote(rest), what)
}

// Trim removes white space from both ends of a line, no-break spaces included, and byte-order marks,
// which joining two files leaves at the start of a line.
func Trim(line string) string {
	return strings.TrimRightFunc(strings.TrimLeftFunc(line, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' }), unicode.IsSpace)
}

// IsBlank reports whether a trimmed line is empty or a comment.
func IsBlank(line string) bool { return line == "" || line[0] == '#' || strings.HasPrefix(line, "//") }

// Cut splits a trimmed line into its first word and the trimmed rest.
func Cut(line string) (word, rest string) {
	end := strings.IndexFunc(line, unicode.IsSpace)
	if end < 0 {
		return line, ""
	}
	return line[:end], strings.TrimLeftFunc(line[end:], unicode.IsSpace)
}

// upper folds ASCII only, so that no other script's letter can pass for one of a verb.
func upper(word string) string {
	return strings.Map(func(r rune) rune {
		if r >= 'a' && r <= 'z' {
			return r - 'a' + 'A'
		}
		return r
	}, word[:min(len(word), 16)])
}

// quote shows the start of the user's text in an error.
func quote(s string) string {
	const shown = 40
	if len(s) > shown {
		return strconv.Quote(strings.ToValidUTF8(s[:shown], "")) + "..."
	}
	return strconv.Quote(s)
}
