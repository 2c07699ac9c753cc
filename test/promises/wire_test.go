package promises

import (
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/txbus/txbus/bus"
)

// samples is the messages whose frames are recorded. Add to them, and change none.
func samples() []bus.Message {
	id, ref, pin := bus.TxnID{Coord: "c-1", N: 42}, bus.Ref{Session: 1 << 60, N: 7}, bus.Pin{Branch: "A", Epoch: 2, Link: 3, Mark: 4}
	edge := bus.Edge{Waiter: id, Blocker: bus.TxnID{Coord: "c-2", N: 1}, Branch: "A", Name: "foo", Since: 5}
	party := bus.Party{Txn: id, Mode: bus.Escrow, Retry: true, Age: 6, Since: 5}
	logged := bus.Pin{Branch: "B", Epoch: 2, Link: 3, Mark: 4, Log: 0xfeed}
	vote := bus.Vote{Txn: id, Standing: bus.Prepared, Pin: logged, Age: 6}
	return []bus.Message{
		{Kind: bus.KindRequest, Ref: ref, Seq: 1, End: bus.EndCommit, View: 9, Age: 6, Ops: bus.WithOnce("k", []bus.Op{
			{Verb: bus.Deposit, Branch: "A", Name: "foo", Amount: 10}, {Verb: bus.Set, Branch: "B", Name: "t", Text: "\xff"},
			{Verb: bus.Get, Branch: "B", Name: "t", ForUpdate: true},
		})},
		{Kind: bus.KindExecute, Txn: id, Ref: ref, Retry: true, End: bus.EndPrepare, Pins: []bus.Pin{pin}},
		{Kind: bus.KindOutcome, Ref: ref, Standing: bus.Committed, Done: 2, Retries: 1, Values: []bus.Value{
			{Kind: bus.Account, Amount: -3}, {Kind: bus.Page, Rows: []bus.Row{{Name: "t", Kind: bus.Text, Text: "v"}}},
		}},
		{Kind: bus.KindWound, Txn: id, Failure: &bus.Failure{Cause: bus.Deadlock, Branch: "A", Name: "foo", Rival: edge.Blocker, Detail: "d", Cycle: []bus.Edge{edge}}},
		{Kind: bus.KindInquire, Ref: ref, About: bus.Ref{Session: 5, N: 1}, Txn: bus.TxnID{Coord: "c-1"}},
		{Kind: bus.KindPing, Progress: &bus.Progress{High: 9, Open: []bus.Span{{First: 2, Last: 4}}}},
		{Kind: bus.KindStatus, Nodes: []bus.Node{{Pin: pin, Role: bus.Owner, Policy: bus.Detect, Durable: true, Started: 6, Instance: 7, Rank: 8, Trouble: "t"}}},
		{Kind: bus.KindWaits, Queues: []bus.Queue{{Name: "foo", Holders: []bus.Party{party}, Waiters: []bus.Party{party}}}},
		{Kind: bus.KindConfirm, Edges: []bus.Edge{edge}},
		{Kind: bus.KindExecute, Txn: id, Whole: true, Result: "r", Ops: []bus.Op{
			{Verb: bus.Open, Name: "w", Amount: bus.NoFloor}, {Verb: bus.Hold, Name: "w", Amount: 3, Text: "h"}, {Verb: bus.Expire, Name: "h", Amount: 9e11},
		}},
		{Kind: bus.KindOutcome, Ref: ref, Standing: bus.Aborted, Failure: &bus.Failure{Cause: bus.Repeat, Rival: id, Result: "r"}, Values: []bus.Value{
			{Kind: bus.Account, Terms: bus.Terms{Floor: -5, Held: 3}},
			{Kind: bus.LastPage, Rows: []bus.Row{{Name: "h", Kind: bus.Held, Amount: 3, Text: "w", Terms: bus.Terms{Left: 7}}}},
		}},
		{Kind: bus.KindExecute, Txn: id, End: bus.EndPrepare, Annex: &bus.Annex{Memo: "m", Others: []string{"B.y"}}, Ops: []bus.Op{
			{Verb: bus.Publish, Name: "order.paid", Text: "H: v\n\n17"}, {Verb: bus.History, Name: "w", Amount: 20, Text: "9-4"},
		}},
		{Kind: bus.KindReply, Values: []bus.Value{
			{Kind: bus.Changes, Text: `{"entries":[]}`}, {Kind: bus.ChangePosition, Amount: 9, Rows: []bus.Row{{Amount: 11, Terms: bus.Terms{Held: 2}}}},
		}},
		{Kind: bus.KindStatus, Revision: 2, History: true},
		{Kind: bus.KindYield, Seq: 3},
		{Kind: bus.KindPresence, Heir: 0xab, Nodes: []bus.Node{{Pin: pin, Role: bus.Standby, Stage: bus.CaughtUp}}},
		{Kind: bus.KindView, Stage: bus.Moving, Patience: 12},
		{Kind: bus.KindResult, Txn: id, Standing: bus.Aborted, Failure: &bus.Failure{Cause: bus.Unavailable, Handover: true}, Spent: bus.Spent{Locks: 1, Log: 2, Earlier: 3}},
		{Kind: bus.KindReply, Values: []bus.Value{{Kind: bus.Text, Text: strings.Repeat("v", 800)}}},
		{Kind: bus.KindHello, Seq: 1, Revision: 3, MaxPayload: 32 << 10},
		{Kind: bus.KindRequest, Ref: ref, Seq: 1, ReadOnly: true, Ops: []bus.Op{
			{Verb: bus.Sum, Branch: "A", Name: "acct/"}, {Verb: bus.ScanReverse, Branch: "A", Name: "acct/", Amount: 5, Text: "acct/z"},
		}},
		{Kind: bus.KindReply, Ref: ref, Values: []bus.Value{{Kind: bus.Total, Amount: 12, Count: 3}}},
		{Kind: bus.KindView, Nodes: []bus.Node{{Pin: logged, Role: bus.Owner, Via: "c-2"}}},
		{Kind: bus.KindBeat, Seq: 5, Cuts: &bus.Progress{High: 7, Open: []bus.Span{{First: 6, Last: 7}}}},
		{Kind: bus.KindMark, Cut: 7, Age: 2e8, Pins: []bus.Pin{logged}},
		{Kind: bus.KindMarked, Cut: 7, Votes: []bus.Vote{vote}},
		{Kind: bus.KindResume, Cut: 7, Age: 5, Votes: []bus.Vote{vote}},
		{Kind: bus.KindResumed, Cut: 7, Votes: []bus.Vote{vote}},
		{Kind: bus.KindDrop, Cut: 7},
		{Kind: bus.KindTurn, Seq: 3},
		{Kind: bus.KindGrant, Seq: 3},
	}
}

// Each line is a header's text, and the frame in hexadecimal. So both the bytes that are sent and what they are read as
// must stay. The numbers of all kinds, verbs and causes are in the record of the API.
func TestWireFormat(t *testing.T) {
	var lines []string
	var read []bus.Message
	var decoder bus.Decoder
	encoder := bus.NewEncoder("sender", bus.MinPayload, func(header []string, payload []byte) {
		lines = append(lines, strings.Join(header, " | ")+"\t"+hex.EncodeToString(payload))
		frame, err := decoder.Decode(payload)
		if !errors.Is(err, bus.ErrPiece) {
			check(t, err)
			read = append(read, frame.Messages...)
		}
	})
	for _, m := range samples() {
		encoder.Add(&m)
		encoder.Flush()
	}
	keep(t, "testdata/wire.txt", lines)
	if diff := cmp.Diff(samples(), read, cmpopts.EquateEmpty()); diff != "" {
		t.Errorf("the frames are read otherwise (-sent +read):\n%s", diff)
	}
}

// A zero field is left out of its frame, so the record says nothing of it.
func TestEveryWireFieldHasASample(t *testing.T) {
	set := map[string]bool{}
	noteFields(reflect.ValueOf(samples()), set)
	for field, isSet := range set {
		if !isSet {
			t.Errorf("no sample sets %s: add one, and record it with -update", field)
		}
	}
}

// noteFields enters every field of the structs in v, as true if it is ever set.
func noteFields(v reflect.Value, set map[string]bool) {
	switch v.Kind() {
	case reflect.Pointer:
		noteFields(v.Elem(), set)
	case reflect.Slice:
		for _, element := range v.Seq2() {
			noteFields(element, set)
		}
	case reflect.Struct:
		for field, value := range v.Fields() {
			name := v.Type().Name() + "." + field.Name
			set[name] = set[name] || !value.IsZero()
			noteFields(value, set)
		}
	default:
	}
}
