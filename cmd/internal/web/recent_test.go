package web

import (
	"strconv"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/trace"
)

func TestKeysGetTheirBranch(t *testing.T) {
	for want, ops := range map[string][]bus.Op{
		`DEPOSIT A.x 5; WITHDRAW A.A.y 1`: {{Verb: bus.Deposit, Name: "x", Amount: 5}, {Verb: bus.Withdraw, Name: "A.y", Amount: 1}},
		`SET A.k "\"; GET x"; GET A.GET`:  {{Verb: bus.Set, Name: "k", Text: `"; GET x`}, {Verb: bus.Get, Name: "GET"}},
		`GET A."a;; GET A.b"`:             {{Verb: bus.Get, Name: `"a;`}, {Verb: bus.Get, Name: `b"`}},
		`SUM A.; SUM A.p/`:                {{Verb: bus.Sum}, {Verb: bus.Sum, Name: "p/"}},
		`ONCE GET; GET A.x`:               {{Verb: bus.Once, Name: "GET"}, {Verb: bus.Get, Name: "x"}},
		`HOLD A.x 5 AS GET; GET A.y`:      {{Verb: bus.Hold, Name: "x", Amount: 5, Text: "GET"}, {Verb: bus.Get, Name: "y"}},
		`MEMO "to GET x"; GET A.y`:        {{Verb: bus.Memo, Text: "to GET x"}, {Verb: bus.Get, Name: "y"}},
	} {
		m := bus.Message{Kind: bus.KindExecute, Ops: ops}
		if got := withBranch(m.Content(), "A", operations()); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	m := bus.Message{Kind: bus.KindResult, State: bus.Running, Values: []bus.Value{{Kind: bus.Text, Text: "1 held on x"}, {Kind: bus.Held, Amount: 5, Text: "y"}}}
	if got, want := withBranch(m.Content(), "A", holds()), `OK "1 held on x", 5 held on A.y`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestTransactionsJustBegunDoNotCrowdTheList(t *testing.T) {
	r := newRecent()
	r.add(&trace.Event{Txn: "ended", Time: at(0), Kind: bus.KindCommit.String()})
	r.add(&trace.Event{Txn: "stuck", Time: at(1)})
	for i := range 2 * shownLatest {
		r.add(&trace.Event{Txn: strconv.Itoa(i), Time: at(2)})
	}
	if txns, _ := r.latest(at(2).Add(time.Millisecond)); len(txns) != 2 || txns[0].ID != "stuck" || txns[1].ID != "ended" {
		t.Errorf("%d are listed, want only the stuck and the ended one", len(txns))
	}
	if txns, _ := r.latest(at(3)); len(txns) != shownLatest {
		t.Errorf("%d are listed once they have lasted, want %d", len(txns), shownLatest)
	}
}

func TestEachTransactionOfABatchOpensWithItsOwnRequest(t *testing.T) {
	const batch = `{"each":[{"ops":[{"op":"get","key":"A.x"}]},{"ops":[{"op":"get","key":"A.y"}]}]}`
	r := newRecent()
	requests := trace.NewTracer("").Observe(at(0), &node.Packet{Subject: "coord.any.run", Reply: "_INBOX.x", Data: []byte(batch)})
	for i := range requests {
		r.take(&requests[i])
	}
	for place, want := range []string{"JSON each[0] BEGIN; GET A.x; COMMIT", "JSON each[1] BEGIN; GET A.y; COMMIT"} {
		id := "tx" + strconv.Itoa(place+1) + "@c"
		r.take(&trace.Event{Txn: id, Time: at(0), Kind: bus.KindExecute.String(), About: jsontxn.RefOf("_INBOX.x", place)})
		if steps := r.byID[id].Steps; len(steps) != 2 || steps[0].Text != want {
			t.Errorf("%s has the steps %+v", id, steps)
		}
	}
}
