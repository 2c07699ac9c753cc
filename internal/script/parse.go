// Package script is the command language: how lines such as "DEPOSIT A.foo 10" are read, and how
// replies are written. The programs, coord.any.run and a branch's plain-text protocol all use it.
//
// It imports bus, safe and verb.
package script

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/verb"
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
	Once     string // for Begin: an idempotency key, or ""
	ReadOnly bool   // for Begin
}

var actions = map[string]Action{"BEGIN": Begin, "COMMIT": Commit, "ABORT": Abort}

// Verbs returns the verbs that a line may start with, in the order of their numbers.
func Verbs() []bus.Verb {
	return slices.DeleteFunc(verb.All[bus.Verb](), func(v bus.Verb) bool { return verb.Of(v).Help == "" })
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
	switch {
	case key == "":
		err = fmt.Errorf("%s needs a key, such as A.foo", name)
	case verb.Of(c.Op.Verb).Target == verb.Prefix:
		c.Op.Branch, c.Op.Name, _ = strings.Cut(key, ".")
		c.Op.Branch, err = bus.BranchName(c.Op.Branch)
	default:
		c.Op.Branch, c.Op.Name, err = bus.SplitKey(key)
	}
	if err == nil {
		err = parseArguments(&c.Op, rest)
	}
	return c, err
}

func parseBegin(rest string) (Command, error) {
	c := Command{Action: Begin}
	switch word, rest := Cut(rest); {
	case word == "":
	case upper(word) == "READ" && upper(rest) == "ONLY":
		c.ReadOnly = true
	case upper(word) == "ONCE" && rest != "":
		c.Once = rest
		return c, (&bus.Op{Verb: bus.Once, Name: rest}).Check()
	default:
		return c, errors.New("BEGIN takes nothing, READ ONLY, or ONCE and an idempotency key")
	}
	return c, nil
}

// parseArguments reads what follows an operation's key.
func parseArguments(op *bus.Op, rest string) (err error) {
	switch spec := verb.Of(op.Verb); spec.Argument {
	case verb.Amount, verb.Balance:
		op.Amount, err = parseAmount(spec, rest)
	case verb.Text:
		op.Text = rest
		if rest == "" {
			err = fmt.Errorf("%s needs a value after its key", spec.Name)
		} else if !utf8.ValidString(rest) {
			err = errors.New("the value is not UTF-8: save the file as UTF-8 or UTF-16")
		}
	case verb.IgnoredNumber:
		if !isDigits(strings.TrimPrefix(rest, "-")) {
			err = nothingAfter(spec.Name+"'s key", rest)
		}
	case verb.NoArgument:
		err = nothingAfter(spec.Name+"'s key", rest)
	}
	if err != nil {
		return err
	}
	return op.Check()
}

func parseAmount(spec *verb.Spec, text string) (int64, error) {
	if text == "" {
		return 0, fmt.Errorf("%s needs an amount after its key", spec.Name)
	}
	amount, err := strconv.ParseInt(text, 10, 64)
	switch {
	case !isDigits(text) || err == nil && amount == 0 && spec.Argument == verb.Amount:
		return 0, fmt.Errorf("bad amount %s: write a positive whole number in plain digits, such as 1000", quote(text))
	case err != nil:
		return 0, fmt.Errorf("bad amount %s: the largest is %d", quote(text), int64(math.MaxInt64))
	}
	return amount, nil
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
