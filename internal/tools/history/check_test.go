package history

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

func op(verb bus.Verb, key string, amount int64) bus.Op {
	return bus.Op{Verb: verb, Branch: key[:1], Name: key[2:]}.WithNumber(amount)
}

func txn(call, ret int64, standing bus.TxnState, ops []bus.Op, balances ...int64) Txn {
	t := Txn{Call: call, Return: ret, State: standing, Ops: ops, Done: len(ops), Failure: &bus.Failure{Cause: bus.Unavailable}}
	for _, b := range balances {
		t.Values = append(t.Values, bus.Value{Kind: bus.Account, Amount: b})
	}
	return t
}

func TestCheck(t *testing.T) {
	opening := txn(0, 1, bus.Committed, []bus.Op{op(bus.Deposit, "A.x", 10), op(bus.Deposit, "B.y", 10)})
	move := []bus.Op{op(bus.Withdraw, "A.x", 6), op(bus.Deposit, "B.y", 6)}
	read := []bus.Op{op(bus.Balance, "A.x", 0), op(bus.Balance, "B.y", 0)}
	refused := txn(4, 5, bus.Aborted, move)
	refused.Failure = &bus.Failure{Cause: bus.Negative, Branch: "A", Name: "x"}
	for name, c := range map[string]struct {
		txns []Txn
		ok   bool
	}{
		"concurrent, in either order": {[]Txn{txn(2, 9, bus.Committed, move), txn(3, 4, bus.Committed, read, 10, 10), txn(5, 6, bus.Committed, read, 4, 16)}, true},
		"a stale read":                {[]Txn{txn(2, 3, bus.Committed, move), txn(4, 5, bus.Committed, read, 10, 10)}, false},
		"half applied":                {[]Txn{txn(2, 9, bus.Committed, move), txn(3, 4, bus.Committed, read, 4, 10)}, false},
		"an untrue ABORTED":           {[]Txn{txn(2, 3, bus.Aborted, move), txn(4, 5, bus.Committed, read, 4, 16)}, false},
		"unknown, and never applied":  {[]Txn{txn(2, 3, bus.Unknown, move), txn(4, 5, bus.Committed, read, 10, 10)}, true},
		"unknown, and applied late":   {[]Txn{txn(2, 3, bus.Unknown, move), txn(4, 5, bus.Committed, read, 10, 10), txn(6, 7, bus.Committed, read, 4, 16)}, true},
		"unknown, and taken back":     {[]Txn{txn(2, 3, bus.Unknown, move), txn(4, 5, bus.Committed, read, 4, 16), txn(6, 7, bus.Committed, read, 10, 10)}, false},
		"overdrawn":                   {[]Txn{txn(2, 9, bus.Committed, move), txn(2, 9, bus.Committed, move)}, false},
		"refused for want of money":   {[]Txn{txn(2, 3, bus.Committed, move), refused}, true},
		"refused though it was there": {[]Txn{refused}, false},
	} {
		err := Check(append([]Txn{opening}, c.txns...), 0)
		if c.ok && err != nil || !c.ok && !errors.Is(err, ErrViolation) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func expect(t *testing.T, name string, legal bool, txns ...Txn) {
	t.Helper()
	if err := Check(txns, 0); legal && err != nil || !legal && !errors.Is(err, ErrViolation) {
		t.Errorf("%s: %v", name, err)
	}
}

func failed(t Txn, done int, cause bus.Cause, branch string) Txn {
	t.State, t.Done, t.Failure = bus.Aborted, done, &bus.Failure{Cause: cause, Branch: branch}
	return t
}

func TestMissingValues(t *testing.T) {
	deposit, read := op(bus.Deposit, "A.x", 1), op(bus.Lookup, "A.x", 0)
	expect(t, "lost with a write", true, txn(0, 1, bus.Committed, []bus.Op{deposit, read}))
	expect(t, "lost by a reader", false, txn(0, 1, bus.Committed, []bus.Op{read}))
}

func TestSnapshotsCountHoweverTheyEnd(t *testing.T) {
	deposit := txn(0, 1, bus.Committed, []bus.Op{op(bus.Deposit, "A.x", 5)})
	reader := func(balance int64, snapshot bool) Txn {
		r := failed(txn(2, 3, 0, []bus.Op{op(bus.Balance, "A.x", 0), op(bus.Balance, "B.y", 0)}, balance), 1, bus.Unavailable, "B")
		r.ReadOnly = snapshot
		return r
	}
	expect(t, "a true read", true, deposit, reader(5, true))
	expect(t, "a false read", false, deposit, reader(4, true))
	expect(t, "a false read under locks", true, deposit, reader(4, false))
}

func TestUnansweredReadersHideNoViolation(t *testing.T) {
	read := []bus.Op{op(bus.Balance, "A.x", 0)}
	txns := []Txn{txn(0, 1, bus.Committed, []bus.Op{op(bus.Deposit, "A.x", 5)}), txn(4, 5, bus.Committed, read, 4)}
	for range 60 {
		txns = append(txns, txn(2, 0, bus.Unknown, read))
	}
	if err := Check(txns, time.Minute); !errors.Is(err, ErrViolation) {
		t.Errorf("got %v", err)
	}
}

func TestKeysExpire(t *testing.T) {
	ops := once.Everywhere("k", []bus.Op{op(bus.Deposit, "A.x", 1), op(bus.Withdraw, "B.y", 1)})
	funds := txn(0, 1, bus.Committed, []bus.Op{op(bus.Deposit, "B.y", 2)})
	first := txn(2, 3, bus.Committed, ops)
	first.KeyHolds, first.KeyGone = 10, 20
	again := func(at int64) Txn { return txn(at, at+1, bus.Committed, ops) }
	repeat := func(at int64) Txn { return failed(again(at), 0, bus.Repeat, "A") }
	expect(t, "applied twice within its lifetime", false, funds, first, again(8))
	expect(t, "holds within its lifetime", true, funds, first, repeat(8))
	expect(t, "holds a little longer", true, funds, first, repeat(15))
	expect(t, "gone after its lifetime", true, funds, first, again(15))
	expect(t, "holds for too long", false, funds, first, repeat(25))
	expect(t, "without times it holds for ever", false, funds, again(2), again(1000))

	missing := once.Everywhere("k", []bus.Op{op(bus.Deposit, "A.x", 1), op(bus.Withdraw, "B.none", 1)})
	expect(t, "a failure elsewhere outranks it", false, funds, first, failed(txn(4, 5, 0, missing), 2, bus.NotFound, "B"))
	expect(t, "a failure elsewhere after its lifetime", true, funds, first, failed(txn(14, 15, 0, missing), 2, bus.NotFound, "B"))
}

func TestSurvivors(t *testing.T) {
	all := []bus.Op{op(bus.Deposit, "A.x", 1), op(bus.Deposit, "B.y", 1), op(bus.Deposit, "M.z", 1)}
	read := []bus.Op{op(bus.Balance, "M.z", 0), op(bus.Balance, "A.x", 0), op(bus.Balance, "B.y", 0)}
	for name, c := range map[string]struct {
		revocable bool
		x, y      int64
		legal     bool
	}{
		"kept": {false, 2, 2, true}, "lost": {false, 1, 1, false},
		"revocable, and kept": {true, 2, 2, true}, "revoked": {true, 1, 1, true}, "half revoked": {true, 2, 1, false},
	} {
		second := txn(2, 3, bus.Committed, all)
		second.Revocable = c.revocable
		txns := []Txn{txn(0, 1, bus.Committed, all), second, txn(4, 5, bus.Committed, read, 0, c.x, c.y)}
		expect(t, name, c.legal, Project(txns, func(branch string) bool { return branch != "M" })...)
	}
}

func TestATimeoutIsNoPass(t *testing.T) {
	var txns []Txn
	for i := range 40 {
		txns = append(txns, txn(0, 1, bus.Committed, []bus.Op{op(bus.Deposit, "A.x", int64(i+1))}))
	}
	txns = append(txns, txn(2, 3, bus.Committed, []bus.Op{op(bus.Balance, "A.x", 0)}, 1))
	if err := Check(txns, time.Millisecond); !errors.Is(err, ErrUndecided) {
		t.Errorf("got %v", err)
	}
}

func TestManyUnknownOutcomes(t *testing.T) {
	history := func(unknown int, balance int64) (txns []Txn) {
		for i := range unknown {
			txns = append(txns, txn(0, 1, bus.Unknown, []bus.Op{op(bus.Deposit, "A.x", 2<<i)}))
		}
		return append(txns, txn(2, 3, bus.Committed, []bus.Op{op(bus.Balance, "A.x", 0)}, balance))
	}
	if err := Check(history(30, 2<<7+2<<21), 10*time.Minute); err != nil {
		t.Errorf("two have taken effect: %v", err)
	}
	if err := Check(history(10, 2+8+32+128+512), 10*time.Minute); err != nil {
		t.Errorf("five have: %v", err)
	}
	expectViolation(t, "no choice of them gives the balance", history(10, 3))
}

// expectViolation also asks the guesses, which Check has no need of in a short history.
func expectViolation(t *testing.T, name string, txns []Txn) {
	t.Helper()
	expect(t, name, false, txns...)
	if fitsAGuess(txns, time.Minute) {
		t.Errorf("%s, but a guess fits", name)
	}
}

func TestManyRevocableCommits(t *testing.T) {
	history := func(commits int, missing int64) (txns []Txn) {
		for i := range commits {
			commit := txn(int64(i), int64(i)+1, bus.Committed, []bus.Op{op(bus.Deposit, "A.x", 2<<i)})
			commit.Revocable = true
			txns = append(txns, commit)
		}
		return append(txns, txn(50, 51, bus.Committed, []bus.Op{op(bus.Balance, "A.x", 0)}, 2<<commits-2-missing))
	}
	if err := Check(history(30, 2<<7+2<<21), 10*time.Minute); err != nil {
		t.Errorf("two have been revoked: %v", err)
	}
	if err := Check(history(8, 2+8+32+128+256), 10*time.Minute); err != nil {
		t.Errorf("five have: %v", err)
	}
	expectViolation(t, "no choice of them gives the balance", history(8, 1))
	firm := history(8, 2)
	firm[0].Revocable = false
	expectViolation(t, "the one that is not revocable is missing", firm)
}

func TestHints(t *testing.T) {
	// The deposits all overlap, and take effect in the reverse of their calls' order. A read sees the first half.
	history := func(deposits int, sign int64) (txns []Txn) {
		var half int64
		for i := range deposits {
			deposit := txn(int64(i), 1000, bus.Committed, []bus.Op{op(bus.Deposit, "A.x", 2<<i)})
			deposit.Hint = 500 - sign*int64(20*i+10-10*deposits)
			txns = append(txns, deposit)
			if i >= deposits/2 {
				half += 2 << i
			}
		}
		return append(txns, txn(499, 501, bus.Committed, []bus.Op{op(bus.Balance, "A.x", 0)}, half))
	}
	if err := Check(history(40, 1), 10*time.Minute); err != nil {
		t.Errorf("with right hints: %v", err)
	}
	if !fitsAGuess(history(10, -1), time.Minute) {
		t.Error("wrong hints hide an order")
	}
	stale := history(10, 1)
	stale[0].Return = 400
	expectViolation(t, "a hint after its reply", stale)
	early := history(10, 1)
	early[9].Call = 600
	expectViolation(t, "a hint before its call", early)
}

func TestPicture(t *testing.T) {
	var page bytes.Buffer
	err := Picture(&page, []Txn{txn(0, 1, bus.Committed, []bus.Op{op(bus.Balance, "A.x", 0)}, 5)}, 0)
	if err != nil || !strings.Contains(page.String(), "BALANCE A.x") {
		t.Errorf("got %v, and a page of %d bytes", err, page.Len())
	}
}
