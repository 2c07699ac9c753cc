package jsontxn

import (
	"encoding/json"
	"math"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/testkit/schematest"
)

func TestABatchIsReadAsItsRequestsAre(t *testing.T) {
	texts := []string{`{"once":"A.k","fingerprint":"f","memo":"m","dry_run":true,"ops":[]}`, position}
	for fields := range goodOps {
		texts = append(texts, one(fields))
	}
	var r Reader
	requests, batch, refusal := r.Read([]byte(each(texts...)))
	if err := schematest.Request([]byte(each(texts...))); err != nil || refusal != nil || !batch || len(requests) != len(texts) {
		t.Fatalf("it read %d of %d: %+v, %v", len(requests), len(texts), refusal, err)
	}
	for i, text := range texts {
		alone, batch, _ := r.Read([]byte(text))
		alone[0].BatchIndex = i
		if batch || !reflect.DeepEqual(requests[i], alone[0]) {
			t.Errorf("%s: got %+v, want %+v", text, requests[i], alone[0])
		}
	}
}

func TestARefusalNamesItsTransaction(t *testing.T) {
	cases := []refusalCase{
		{`{"each":[]}`, NoIndex, `a transaction of "each" has no field "each"`, true},
		{`[]`, NoIndex, `a transaction of "each" must be an object, and is a list`, true},
		{`null`, NoIndex, "must be an object, and is null", true},
	}
	for _, c := range refusals {
		if json.Valid([]byte(c.request)) && !strings.Contains(c.request, `"each"`) {
			cases = append(cases, c)
		}
	}
	var r Reader
	for _, c := range cases {
		text := []byte(each(position, position, c.request, position))
		_, _, refusal := r.Read(text)
		if refusal == nil {
			t.Errorf("%.100s is accepted", c.request)
			continue
		}
		reply := refusal.Encode(bus.MinPayload)
		if e := refusal.Error; e.Index != c.index || !strings.Contains(e.Message, c.says) || !strings.Contains(string(reply), `"transaction":2,`) {
			t.Errorf("%.100s: got %s", c.request, reply)
		}
		if err, refused := schematest.Reply(reply), schematest.Request(text) != nil; err != nil || refused != c.schema {
			t.Errorf("%.100s: that the schema refuses it is %v, and of the reply it says %v", c.request, refused, err)
		}
	}
}

var longestTxn = bus.TxnID{Coord: strings.Repeat("c", 64), N: math.MaxUint64}.String()

func reading(size int) *Reply {
	return &Reply{State: bus.Committed, Txn: "tx1@c", Ops: []bus.Op{{Verb: bus.Get}}, Values: []bus.Value{{Kind: bus.Text, Text: strings.Repeat("v", size)}}}
}

// longReplies returns the longest reply of each kind, with details of about this size.
func longReplies(size int) []*Reply {
	repeat, dryRun, lost := reading(size), reading(size), reading(size)
	repeat.Txn, repeat.Repeated = longestTxn, true
	dryRun.State, dryRun.Txn, dryRun.DryRun = bus.Aborted, "", true
	lost.Txn, lost.Repeated, lost.Error = longestTxn, true, Lost()
	unread := reading(size)
	unread.Txn, unread.Values = longestTxn, nil
	replies := []*Reply{repeat, dryRun, lost, unread}
	failure := func(c bus.Cause) *bus.Failure {
		return &bus.Failure{Cause: c, Branch: "A", Name: strings.Repeat(`"`, min(size, bus.MaxNameBytes)), Detail: strings.Repeat("d", size)}
	}
	for cause := bus.NotFound; cause <= bus.SnapshotTooOld; cause++ {
		if cause == bus.Wounded || cause == bus.Deadlock || cause == bus.Repeat || cause == bus.StaleView {
			continue // no reply has these codes
		}
		unknown := Abort(failure(cause), NoIndex)
		unknown.State, unknown.Txn = bus.Unknown, longestTxn
		replies = append(replies, Abort(failure(cause), bus.MaxOps), unknown)
	}
	for _, reply := range replies {
		reply.Retries = math.MaxInt
	}
	return replies
}

// gist is what no reply may lose.
type gist struct {
	Outcome, Txn string
	Repeated     bool
	DryRun       bool `json:"dry_run"`
	Error        struct {
		Code      string
		Index     *int
		Retryable bool
	}
}

func gistOf(text []byte) (g gist) {
	_ = json.Unmarshal(text, &g) // the schema has passed it
	if g.Error.Code == replyTooLarge {
		g.Error.Code = ""
	}
	return g
}

func repliesOf(t rapid.TB, text []byte) []json.RawMessage {
	t.Helper()
	var batch struct{ Replies []json.RawMessage }
	if err := schematest.Reply(text); err != nil || json.Unmarshal(text, &batch) != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return batch.Replies
}

func TestEveryOutcomeOfABatchFits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.IntRange(1, 12).Draw(t, "transactions")
		limit := max(wrapBytes+n*bareBytes+rapid.SampledFrom([]int{0, 0, 500, 5000}).Draw(t, "slack"), bus.MinPayload)
		batch, refusal := NewBatch(n, limit)
		if refusal != nil {
			t.Fatalf("it is refused: %+v", refusal.Error)
		}
		indexes, wholes, wholeSize := make([]int, n), make([][]byte, n), wrapBytes
		for i := range indexes {
			indexes[i] = i
		}
		for _, index := range rapid.Permutation(indexes).Draw(t, "order") {
			size := rapid.SampledFrom([]int{0, 20, 300, 2000, 50_000}).Draw(t, "size")
			reply := rapid.SampledFrom(append(longReplies(size), reading(size))).Draw(t, "reply")
			if batch.Awaited() == 0 {
				t.Fatal("it is complete too soon")
			}
			wholes[index] = reply.Encode(math.MaxInt)
			wholeSize += len(wholes[index]) + 1
			batch.Add(index, reply, limit)
			if batch.Memory() > 2*limit+n*(entryMemory+4*bareBytes) {
				t.Fatalf("it holds %d bytes", batch.Memory())
			}
		}
		text := batch.Encode(limit)
		replies := repliesOf(t, text)
		if batch.Awaited() > 0 || len(text) > limit || len(replies) != n {
			t.Fatalf("%d bytes, of %d: %s", len(text), limit, text)
		}
		for i, whole := range wholes {
			mayLose := wholeSize > limit && len(whole) >= bareBytes
			if !reflect.DeepEqual(gistOf(replies[i]), gistOf(whole)) || !mayLose && string(replies[i]) != string(whole) {
				t.Fatalf("%.300s has become %s", whole, replies[i])
			}
		}
	})
}

func TestABareReplyIsWithinItsRoom(t *testing.T) {
	for _, reply := range longReplies(1000) {
		if text := reply.bare().Encode(math.MaxInt); len(text)+len(",") > bareBytes {
			t.Errorf("%d bytes: %s", len(text), text)
		} else if whole := reply.Encode(math.MaxInt); !reflect.DeepEqual(gistOf(text), gistOf(whole)) {
			t.Errorf("%.300s has become %s", whole, text)
		}
	}
}

func TestTheLongestResultsGoFirst(t *testing.T) {
	const limit = 2000
	batch, _ := NewBatch(4, limit)
	for index, size := range []int{400, 900, 300, 500} {
		batch.Add(index, reading(size), limit)
	}
	for index, reply := range repliesOf(t, batch.Encode(limit)) {
		if strings.Contains(string(reply), replyTooLarge) != (index == 1) {
			t.Errorf("at %d: %.100s", index, reply)
		}
	}
}

func TestABatchIsRefusedIfItsOutcomesMightNotFit(t *testing.T) {
	if _, refusal := NewBatch(4, bus.MinPayload); refusal != nil {
		t.Errorf("four are refused: %+v", refusal.Error)
	}
	if _, refusal := NewBatch(5, bus.MinPayload); refusal == nil || refusal.Error.Code != "over_a_limit" || !strings.Contains(refusal.Error.Message, "may have 4 ") {
		t.Errorf("five get %+v", refusal)
	}
}

func TestABatchWhoseRoomHasShrunk(t *testing.T) {
	const n = 20
	batch, _ := NewBatch(n, 1<<20)
	for index := range n {
		batch.Add(index, reading(1000), 1<<20)
	}
	if text := batch.Encode(n * bareBytes); len(text) > n*bareBytes || len(repliesOf(t, text)) != n {
		t.Errorf("with room for the outcomes: %s", text)
	}
	if text := batch.Encode(bus.MinPayload); schematest.Reply(text) != nil || gistOf(text).Outcome != "unknown" || gistOf(text).Error.Retryable {
		t.Errorf("without: %s", text)
	}
}
