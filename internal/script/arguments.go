package script

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
)

// parseArguments reads what follows an operation's key.
func parseArguments(op *bus.Op, rest string) (err error) {
	switch spec := op.Verb.Spec(); spec.Argument {
	case bus.ArgAmount, bus.ArgBalance:
		op.Amount, err = parseAmount(spec, rest)
	case bus.ArgText:
		op.Text = rest
		if rest == "" {
			err = fmt.Errorf("%s needs a value after its key", spec.Name)
		} else if !utf8.ValidString(rest) {
			err = errors.New("the value is not UTF-8: save the file as UTF-8 or UTF-16")
		}
	case bus.ArgEvent:
		op.Text = "\n" + rest
		if op.Name == "" || strings.ContainsAny(op.Name[:1], `{["`) {
			err = errors.New("PUBLISH needs a subject, such as order.paid, before any payload")
		} else if !utf8.ValidString(rest) {
			err = errors.New("the event is not UTF-8: save the file as UTF-8 or UTF-16")
		}
	case bus.ArgMemo:
		op.Text = rest
		if rest == "" {
			err = errors.New("MEMO needs some text")
		}
	case bus.ArgPaging:
		err = parsePaging(op, rest)
	case bus.ArgIgnoredNumber:
		if !isDigits(strings.TrimPrefix(rest, "-")) {
			err = nothingAfter(spec.Name+"'s key", rest)
		}
	case bus.ArgNone:
		err = nothingAfter(spec.Name+"'s key", rest)
	case bus.ArgFloor:
		op.Floor, err = parseFloor(rest)
	case bus.ArgAmountAs:
		err = parseAmountAs(op, rest)
	case bus.ArgTTL:
		op.TTL, err = ParseDuration(rest)
	}
	if err != nil {
		return err
	}
	return op.Check()
}

func parseAmount(spec *bus.VerbSpec, text string) (int64, error) {
	if text == "" {
		return 0, fmt.Errorf("%s needs an amount after its key", spec.Name)
	}
	amount, err := strconv.ParseInt(text, 10, 64)
	switch {
	case !isDigits(text) || err == nil && amount == 0 && spec.Argument != bus.ArgBalance:
		return 0, fmt.Errorf("bad amount %s: write a positive whole number in plain digits, such as 1000", quote(text))
	case err != nil:
		return 0, fmt.Errorf("bad amount %s: the largest is %d", quote(text), int64(math.MaxInt64))
	}
	return amount, nil
}

func parseFloor(rest string) (int64, error) {
	word, text := Cut(rest)
	switch {
	case rest == "":
		return 0, nil
	case upper(word) != "FLOOR":
		return 0, fmt.Errorf("unexpected %s after OPEN's key: an account opens at zero, and only FLOOR may follow", quote(rest))
	case upper(text) == "NONE":
		return bus.NoFloor, nil
	}
	floor, err := strconv.ParseInt(text, 10, 64)
	if err != nil || floor > 0 || !isDigits(strings.TrimPrefix(text, "-")) {
		return 0, fmt.Errorf("bad floor %s: write 0, a negative whole number such as -500, or NONE", quote(text))
	}
	return floor, nil
}

func parseAmountAs(op *bus.Op, rest string) (err error) {
	spec := op.Verb.Spec()
	amount, rest := Cut(rest)
	as, rest := Cut(rest)
	op.Amount, err = parseAmount(spec, amount)
	if err != nil {
		return err
	}
	op.Text, rest = Cut(rest)
	if upper(as) != "AS" || op.Text == "" {
		return fmt.Errorf("%s needs AS and a name after its amount, such as AS auth-17", spec.Name)
	}
	op.Text, err = HoldName(op.Branch, op.Text)
	if err != nil {
		return err
	}
	return nothingAfter("the hold's name", rest)
}

// HoldName returns the name of a new hold on the branch home. The text may have that branch in front, or not.
func HoldName(home, text string) (string, error) {
	branch, name, err := bus.SplitKey(text)
	isKey := err == nil && home != ""
	switch {
	case isKey && branch == home:
		return name, nil
	case isKey && strings.HasPrefix(text, branch) && branch != strings.ToLower(branch): // it is spelled as a branch is
		return "", fmt.Errorf("a hold is on its account's branch: write %s.%s, or %[1]s.%[3]s for a name that starts so", home, name, text)
	}
	return text, nil
}

func parsePaging(op *bus.Op, rest string) (err error) {
	if count, after := Cut(rest); count != "" && upper(count) != "BEFORE" {
		op.Limit, err = strconv.ParseInt(count, 10, 64)
		if err != nil || !isDigits(count) || op.Limit == 0 {
			return fmt.Errorf("bad count %s: write a whole number from 1 to 1000", quote(count))
		}
		rest = after
	}
	if word, cursor := Cut(rest); upper(word) == "BEFORE" {
		op.Text = cursor
		if cursor == "" {
			return errors.New("BEFORE needs the number of a change")
		}
		_, err = changes.ParseCursor(cursor)
		return err
	}
	return nothingAfter("HISTORY's count", rest)
}

// ParseDuration reads the time until an expiry. It takes whole days too, before any other unit.
func ParseDuration(text string) (time.Duration, error) {
	inHours := text
	if digits, rest, found := strings.Cut(text, "d"); found {
		if days, err := strconv.ParseUint(digits, 10, 32); err == nil {
			inHours = strconv.FormatUint(24*days, 10) + "h" + rest
		}
	}
	d, err := time.ParseDuration(inHours)
	if err != nil || d <= 0 {
		return 0, fmt.Errorf("bad duration %s: write a positive one with its unit, such as 500ms, 15m or 7d", quote(text))
	}
	return d, nil
}
