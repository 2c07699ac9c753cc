package script

import (
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/testkit/fuzztest"
)

var goodLines = map[string]Command{
	"":                       {},
	" \t# DEPOSIT A.x 1":     {},
	"// remark":              {},
	"\ufeffbegin\u00a0":      {Action: Begin},
	"BEGIN once Order-1":     {Action: Begin, Once: "Order-1"},
	"deposit\ta.X.y\u00a007": {Action: Operate, Op: bus.Op{Verb: bus.Deposit, Branch: "A", Name: "X.y", Amount: 7}},
	"BALANCE A.x 10":         {Action: Operate, Op: bus.Op{Verb: bus.Balance, Branch: "A", Name: "x"}},
	"SET A.x  a  # b\t":      {Action: Operate, Op: bus.Op{Verb: bus.Set, Branch: "A", Name: "x", Text: "a  # b"}},
	"OPEN A.x":               {Action: Operate, Op: bus.Op{Verb: bus.Open, Branch: "A", Name: "x"}},
	"OPEN A.x floor -500":    {Action: Operate, Op: bus.Op{Verb: bus.Open, Branch: "A", Name: "x", Floor: -500}},
	"OPEN A.x FLOOR none":    {Action: Operate, Op: bus.Op{Verb: bus.Open, Branch: "A", Name: "x", Floor: bus.NoFloor}},
	"HOLD A.x 30 as b.17":    {Action: Operate, Op: bus.Op{Verb: bus.Hold, Branch: "A", Name: "x", Amount: 30, Text: "b.17"}},
	"HOLD A.x 30 AS a.auth":  {Action: Operate, Op: bus.Op{Verb: bus.Hold, Branch: "A", Name: "x", Amount: 30, Text: "auth"}},
	"EXPIRE A.x 7d1s":        {Action: Operate, Op: bus.Op{Verb: bus.Expire, Branch: "A", Name: "x", TTL: 604801e9}},
	"EXPIRE A.x 1m30s":       {Action: Operate, Op: bus.Op{Verb: bus.Expire, Branch: "A", Name: "x", TTL: 90e9}},
	"BEGIN ONCE AT":          {Action: Begin, Once: "AT"},
	"BEGIN ONCE A.k":         {Action: Begin, Once: "A.k"},
	"begin once-at a.k":      {Action: Begin, Once: "k", At: "A"},

	"BEGIN ONCE-AT A.k fingerprint pay 5": {Action: Begin, Once: "k", At: "A", Fingerprint: "pay 5"},

	"SCAN a.": {Action: Operate, Op: bus.Op{Verb: bus.Scan, Branch: "A"}},

	"WITHDRAW A.x 9223372036854775807": {Action: Operate, Op: bus.Op{Verb: bus.Withdraw, Branch: "A", Name: "x", Amount: 1<<63 - 1}},
}

var badLines = map[string]string{
	"DEPOSIT A.x -5": "bad amount", "DEPOSIT A.x 5.50": "bad amount", "DEPOSIT A.x 1,000": "bad amount", "DEPOSIT A.x 1 000": "bad amount",
	"DEPOSIT A.x 1\u00a0000": "bad amount", "DEPOSIT A.x 0": "bad amount", "DEPOSIT A.x +5": "bad amount", "DEPOSIT A.x 1e3": "bad amount",
	"DEPOSIT A.x 5 # remark": "bad amount", "DEPOSIT A.x 9223372036854775808": "the largest is", "DEPOSIT A.x": "needs an amount",
	"DEPOSIT": "needs a key", "DEPOSIT x 5": "BRANCH.name", "DEPOſIT A.x 5": "unknown command", "\x1b[2J": `"\x1b[2J"`,
	"BALANCE A.x B.y": "unexpected", "COMMIT now": "unexpected", "BEGIN ONCE": "idempotency key", "BEGIN ONCE a b": "white space",
	"OPEN A.x 100": "opens at zero", "OPEN A.x FLOOR": "bad floor", "OPEN A.x FLOOR 5": "bad floor", "OPEN A.x FLOOR -1,000": "bad floor",
	"OPEN A.x FLOOR +0": "bad floor", "HOLD A.x 5": "needs AS", "HOLD A.x 5 AS": "needs AS", "HOLD A.x 0 AS h": "bad amount",
	"HOLD A.x 5 AS h i": "unexpected", "HOLD A.x 5 AS h\x1b": "not printable", "CAPTURE A.h": "needs an amount", "RELEASE A.h 5": "unexpected",
	"EXPIRE A.x": "bad duration", "EXPIRE A.x 15": "bad duration", "EXPIRE A.x 0s": "bad duration", "EXPIRE A.x -1s": "bad duration",
	"EXPIRE A.x 9999999h": "bad duration", "BEGIN ONCE-AT k": "BRANCH.name", "BEGIN ONCE-AT ": "idempotency key", "BEGIN ONCE AT A.k": "write BEGIN ONCE-AT",
	"HOLD A.x 5 AS B.h": "or A.B.h", "EXPIRE A.x 1d-1h": "bad duration", "EXPIRE A.x 999999d": "bad duration", "BEGIN ONCE-AT A.k FINGERPRINT": "only FINGERPRINT",
	"SET A.x": "needs a value", "SET A.x caf\xe9": "not UTF-8", "SET A.x " + strings.Repeat("v", 64<<10+1): "64 KiB",
}

func TestParse(t *testing.T) {
	for line, want := range goodLines {
		if got, err := Parse(line); got != want || err != nil {
			t.Errorf("Parse(%q) = %+v, %v", line, got, err)
		}
	}
	for line, want := range badLines {
		if _, err := Parse(line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%.40q): %v, want an error with %q", line, err, want)
		}
	}
}

func TestParseBranchRequest(t *testing.T) {
	for text, want := range map[string]BranchRequest{
		"tx42 deposit A.foo 10\n": {Txn: "tx42", Action: Operate, Op: bus.Op{Verb: bus.Deposit, Name: "A.foo", Amount: 10}},
		"tx42 PREPARE 3":          {Txn: "tx42", Action: Prepare, Count: 3},
		"tx42 ABORT":              {Txn: "tx42", Action: Abort},
	} {
		if got, err := ParseBranchRequest([]byte(text)); got != want || err != nil {
			t.Errorf("%q: %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "COMMIT", "tx1@c-1 ABORT", "t BEGIN", "t GET", "t SET x a\nt COMMIT", "t ABORT 1", "t PREPARE 99999999999"} {
		if _, err := ParseBranchRequest([]byte(text)); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func FuzzCommand(f *testing.F) {
	for line := range goodLines {
		f.Add([]byte(line))
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		fuzztest.Proportionate(t, line, func() {
			c, err := Parse(string(line))
			checkParsed(t, c.Action, &c.Op, err)
		})
	})
}

func FuzzBranchRequest(f *testing.F) {
	f.Add([]byte("tx42 DEPOSIT foo 10"))
	f.Add([]byte("t PREPARE 2"))
	f.Fuzz(func(t *testing.T, text []byte) {
		fuzztest.Proportionate(t, text, func() {
			req, err := ParseBranchRequest(text)
			checkParsed(t, req.Action, &req.Op, err)
		})
	})
}

func checkParsed(t *testing.T, action Action, op *bus.Op, err error) {
	t.Helper()
	if err != nil && safe.Text(err.Error()) != err.Error() {
		t.Fatalf("the error is not safe text: %q", err)
	}
	if err == nil && action == Operate && op.Check() != nil {
		t.Fatalf("it accepted %+v", op)
	}
}

// HELP shows these lines, so each must work as it stands.
func TestEveryVerbsExampleParses(t *testing.T) {
	for _, v := range Verbs() {
		line := v.String() + " " + v.Spec().Example
		if c, err := Parse(line); err != nil || c.Op.Verb != v {
			t.Errorf("%s is read as %+v, %v", line, c, err)
		}
	}
	for _, line := range []string{"ONCE A.x", "LOOKUP A.x", "CREATE A.x 1"} {
		if _, err := Parse(line); err == nil {
			t.Errorf("%s is taken, though its verb has no help", line)
		}
	}
}
