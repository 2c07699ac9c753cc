package jsontxn

import (
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/testkit/schematest"
)

func TestEveryErrorFitsTheSmallestPayload(t *testing.T) {
	var r Reader
	requests, _, _ := r.Read([]byte(`{"once":"A.k","ops":[{"op":"get","key":"A.x"}]}`))
	for cause := bus.NotFound; cause <= bus.SnapshotTooOld; cause++ {
		if cause == bus.Repeat || cause == bus.StaleView || cause == bus.Wounded || cause == bus.Deadlock {
			continue // the coordinator deals with these itself
		}
		f := &bus.Failure{Cause: cause, Branch: strings.Repeat("B", 48), Name: strings.Repeat(`"`, bus.MaxNameBytes), Detail: strings.Repeat("\x00é", 2000)}
		for _, state := range []bus.TxnState{bus.Aborted, bus.Unknown} {
			o := &bus.Message{State: state, Failure: f, Done: 1, Retries: 1 << 30, Txn: bus.TxnID{Coord: strings.Repeat("c", 64), N: 1 << 63}}
			reply := requests[0].ReplyTo(o).Encode(bus.MinPayload)
			if err := schematest.Reply(reply); err != nil || len(reply) > bus.MinPayload || !strings.HasPrefix(string(reply), `{"outcome":"`+outcomes[state]) {
				t.Errorf("%d bytes: %s: %v", len(reply), reply, err)
			}
		}
	}
}

func TestResultsGoOnlyIfAllFit(t *testing.T) {
	reply := Reply{State: bus.Committed, Txn: "tx1@c", Ops: []bus.Op{{Verb: bus.Get}}, Values: []bus.Value{{Kind: bus.Text, Text: strings.Repeat("\x01", 200)}}}
	whole := reply.Encode(1 << 20)
	if got := reply.Encode(len(whole)); string(got) != string(whole) {
		t.Errorf("at its own size it is %s", got)
	}
	if got := string(reply.Encode(len(whole) - 1)); !strings.HasPrefix(got, `{"outcome":"committed","txn":"tx1@c","error":{"code":"reply_too_large"`) {
		t.Errorf("a byte below, it is %s", got)
	}
}

func TestWhichCausesAreRetryable(t *testing.T) {
	var codes []string
	for cause := bus.NotFound; cause <= bus.SnapshotTooOld; cause++ {
		if e := Abort(&bus.Failure{Cause: cause}, NoIndex).Error; e.Retryable {
			codes = append(codes, e.Code)
		}
	}
	if got := strings.Join(codes, " "); got != "wounded deadlock unavailable busy snapshot_too_old" {
		t.Errorf("those are: %s", got)
	}
}

func TestAKeyThatIsAboutToExpireSaysSo(t *testing.T) {
	for left, want := range map[int64]string{1: `"expires_in_ms":1}`, 1e6: `"expires_in_ms":1}`, 1e6 + 1: `"expires_in_ms":2}`} {
		reply := Reply{State: bus.Committed, Ops: []bus.Op{{Verb: bus.Get}}, Values: []bus.Value{{Kind: bus.Text, Attributes: bus.Attributes{ExpiresIn: left}}}}
		if got := string(reply.Encode(bus.MinPayload)); !strings.Contains(got, want) {
			t.Errorf("with %d ns left: %s", left, got)
		}
	}
}
