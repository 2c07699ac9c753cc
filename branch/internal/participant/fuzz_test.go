package participant

import (
	"bytes"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/testkit/fuzztest"
)

func encodeRecord(rec *record.Record) []byte {
	w := pack.NewWriter()
	rec.Write(w)
	return w.Data()
}

// The input is records, apart by a separator, so that the fuzzer can build on a state.
func FuzzRecords(f *testing.F) {
	separator, id := []byte("\xc1"), bus.TxnID{Coord: "c", N: 1}
	f.Add(bytes.Join([][]byte{
		encodeRecord(&record.Record{Kind: record.Keys, Changes: []executor.Change{{Name: "x", Action: executor.Add, Amount: 5}}}),
		encodeRecord(&record.Record{
			Kind: record.Vote, Txn: id, Tokens: []bus.FencingToken{{Branch: "A"}, {Branch: "B"}}, Values: []bus.Value{{Rows: []bus.Row{{Name: "r"}}}},
			Changes: []executor.Change{{Name: "x", Mode: bus.Escrow, Action: executor.Add, Amount: 1}, {Name: "t", Mode: bus.Exclusive, Action: executor.Put}},
		}),
		encodeRecord(&record.Record{Kind: record.Commit, Txn: id}),
		encodeRecord(&record.Record{Kind: record.Forget, Txn: id, Numbers: []uint64{1}}),
	}, separator))
	f.Fuzz(func(t *testing.T, data []byte) {
		fuzztest.Proportionate(t, data, func() {
			r := newCopy()
			for one := range bytes.SplitSeq(data, separator) {
				if r.Apply(one) != nil {
					return
				}
				first, _ := record.Read(&pack.Reader{}, one)
				if again, err := record.Read(&pack.Reader{}, encodeRecord(&first)); err != nil || !cmp.Equal(first, again) {
					t.Fatalf("%+v does not survive a round trip: %v", first, err)
				}
			}
			// Whatever replays must also make a checkpoint that replays.
			restored := newCopy()
			for next := r.Checkpoints(nil).Freeze(); ; {
				if one := next(); one == nil {
					break
				} else if err := restored.Apply(one); err != nil {
					t.Fatalf("its checkpoint does not replay: %v", err)
				}
			}
		})
	})
}

// They could change the kind of a key that the vote has locked.
func TestKeysCannotFollowAVote(t *testing.T) {
	r := newCopy()
	if err := r.Apply(encodeRecord(&record.Record{
		Kind: record.Vote, Txn: bus.TxnID{Coord: "c", N: 1}, Tokens: []bus.FencingToken{{Branch: "A"}, {Branch: "B"}},
		Changes: []executor.Change{{Name: "x", Mode: bus.Exclusive, Action: executor.Put}},
	})); err != nil {
		t.Fatal(err)
	}
	err := r.Apply(encodeRecord(&record.Record{Kind: record.Keys, Changes: []executor.Change{{Name: "x", Action: executor.Add}}}))
	if err == nil || r.Keys() != 0 {
		t.Errorf("the replay gives %v, and has %d keys", err, r.Keys())
	}
}

// Each request, whatever it is, gets one line of safe text.
func FuzzPlainText(f *testing.F) {
	f.Add([]byte("a DEPOSIT x 1|b GET x|a SET t \x1b|a GET t|a PREPARE|a COMMIT|b ABORT|a WITHDRAW x 5|a COMMIT 1|a ABORT"))
	f.Fuzz(func(t *testing.T, data []byte) {
		owner := newOwner()
		for request := range bytes.SplitSeq(data, []byte("|")) {
			if bus.IsFrame(request) {
				continue
			}
			owner.sent = nil
			owner.say(string(request))
			owner.CheckInvariants()
			if sent := owner.sent; len(sent) != 1 || safe.Text(sent[0]) != sent[0] {
				t.Fatalf("%q is answered with %q", request, sent)
			}
			for name, balance := range owner.exec.Accounts() {
				if balance < 0 {
					t.Fatalf("after %q, %s is %d", request, name, balance)
				}
			}
		}
	})
}
