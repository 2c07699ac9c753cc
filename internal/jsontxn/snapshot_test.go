package jsontxn

import (
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/testkit/schematest"
)

func TestABatchReadsOneKeptSnapshotAtMost(t *testing.T) {
	const none, first, second = `{"ops":[]}`, `{"snapshot":"1@c","ops":[]}`, `{"snapshot":"2@c","ops":[]}`
	var r Reader
	if requests, _, refusal := r.Read([]byte(each(none, first, none, first))); refusal != nil || TokenOf(requests) != (Token{"c", 1}) {
		t.Errorf("it is read as %+v, or refused with %+v", requests, refusal)
	}
	for last, want := range map[string]string{
		second:                        "only one snapshot",
		`{"snapshot":"new","ops":[]}`: "a request of its own",
		`{"snapshot":"1@c","end_snapshot":true,"ops":[]}`: "a request of its own",
	} {
		if _, _, refusal := r.Read([]byte(each(first, none, last))); refusal == nil || !strings.Contains(refusal.Error.Message, want) || *refusal.Error.Transaction != 2 {
			t.Errorf("%s: %+v", last, refusal)
		}
	}
}

func TestATokenOutlastsResultsThatDoNotFit(t *testing.T) {
	token := Token{Coord: strings.Repeat("c", 57), N: 1<<64 - 1}
	reply := Reply{
		State: bus.Committed, Txn: "tx1@" + token.Coord, Snapshot: token,
		Ops: []bus.Op{{Verb: bus.Get}}, Values: []bus.Value{{Kind: bus.Text, Text: strings.Repeat("v", bus.MinPayload)}},
	}
	text := reply.Encode(bus.MinPayload)
	if err := schematest.Reply(text); err != nil || len(text) > bus.MinPayload || !strings.Contains(string(text), `"snapshot":"`+token.String()) {
		t.Errorf("%s: %v", text, err)
	}
	if got, err := parseSnapshot(token.String()); err != nil || got.Token != token {
		t.Errorf("it is read back as %+v: %v", got, err)
	}
}
