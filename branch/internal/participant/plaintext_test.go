package participant

import (
	"testing"
	"time"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

func TestPlainTextGivesBackAllItsMemory(t *testing.T) {
	for _, end := range []string{"COMMIT", "PREPARE", "ABORT", "DEPOSIT y 1"} {
		f := newOwner()
		f.proc.Thresholds = threshold.Set{threshold.Named("plaintext.maxOpenBytes"): 256 + len("x")} // room for one operation
		f.say("t DEPOSIT x 1")
		f.say("t " + end)
		f.say("u DEPOSIT z 1")
		f.say("v DEPOSIT w 1")
		if f.sent[2] != "OK" || f.sent[3] == "OK" {
			t.Errorf("after %s, it answers %q", end, f.sent)
		}
	}
}

// The log does not say when a name committed, so that may have been long before the vote that a snapshot asks about.
func TestAReplayedCommitDoesNotPassForOneAfterAVote(t *testing.T) {
	f := newCopy()
	f.pass(time.Hour)
	if err := f.Apply(encodeRecord(&record.Record{Kind: record.Remembered, Txn: bus.TxnID{Coord: "old"}})); err != nil {
		t.Fatal(err)
	}
	f.own()
	f.say("new DEPOSIT x 1")
	f.say("new COMMIT")
	for name, want := range map[string]bus.TxnState{"old": bus.Unknown, "new": bus.Prepared} {
		question := &bus.Vote{Txn: bus.TxnID{Coord: name}, PreparedFor: int64(time.Minute)}
		if got := f.plain.Names.HadCommitted(question, f.proc.Now.Mono, 0); got != want {
			t.Errorf("%s is %s, want %s", name, got, want)
		}
	}
}
