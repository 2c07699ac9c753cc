package api

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
)

func batchOf(requests ...string) string { return `{"each":[` + strings.Join(requests, ",") + `]}` }

type batchReply struct {
	Replies []struct {
		Outcome  string
		Repeated bool
		Error    struct{ Code string }
	}
}

func TestAFullJSONBatchIsSafeToRepeat(t *testing.T) {
	t.Parallel()
	const most = 1000
	o := start(t, embedded.Config{DataDir: t.TempDir()})
	_, err := run(t, o.Client, client.Deposit("A.x", most), client.Deposit("B.y", 1))
	must(t, err)
	requests := make([]string, most)
	for i := range requests {
		to := []string{"B.y", "B.none"}[i%2]
		requests[i] = fmt.Sprintf(`{"once":"A.k%d","ops":[{"op":"withdraw","key":"A.x","amount":1},{"op":"credit","key":%q,"amount":1}]}`, i, to)
	}
	converseJSON(t, o.Conn, batchOf(requests[0], `{"ops":[{"op":"get"}]}`), refused(`"code":"invalid","transaction":1,"index":0`))
	tooMany, err := o.Conn.RequestWithContext(t.Context(), "coord.any.run", []byte(batchOf(append(requests, requests[0])...)))
	must(t, err)
	if !strings.Contains(string(tooMany.Data), `"aborted","error":{"code":"over_a_limit"`) {
		t.Errorf("one more than the limit gets %.200s", tooMany.Data)
	}
	for _, repeat := range []bool{false, true} {
		var batch batchReply
		must(t, json.Unmarshal([]byte(askJSON(t, o.Conn, batchOf(requests...))), &batch))
		if len(batch.Replies) != most {
			t.Fatalf("there are %d replies", len(batch.Replies))
		}
		for i, reply := range batch.Replies {
			if i%2 == 0 && (reply.Outcome != "committed" || reply.Repeated != repeat) || i%2 == 1 && reply.Error.Code != "not_found" {
				t.Fatalf("reply %d is %+v", i, reply)
			}
		}
		hasBalance(t, o.Client, "B.y", 1+most/2)
	}
}

func TestAJSONBatchKeepsItsOutcomesWhenItsResultsDoNotFit(t *testing.T) {
	t.Parallel()
	const size = 60_000
	o := start(t, embedded.Config{})
	_, err := run(t, o.Client, client.Set("B.big", []byte(strings.Repeat("v", size))))
	must(t, err)
	fit := int(o.Conn.MaxPayload() / size)
	requests := slices.Repeat([]string{`{"ops":[{"op":"deposit","key":"A.x","amount":1},{"op":"get","key":"B.big"}]}`}, fit+3)
	reply := askJSON(t, o.Conn, batchOf(requests...))
	if strings.Count(reply, `"committed"`) != len(requests) || strings.Count(reply, "reply_too_large") != 3 {
		t.Errorf("the reply is %s", strings.ReplaceAll(reply, "vv", ""))
	}
	hasBalance(t, o.Client, "A.x", int64(len(requests)))
}

func TestAJSONReplyNeedsNoRoomForAHeader(t *testing.T) {
	t.Parallel()
	const size = 60_000
	o := start(t, embedded.Config{})
	most := int(o.Conn.MaxPayload())
	get := func(key string) string { return `{"dry_run":true,"ops":[{"op":"get","key":"` + key + `"}]}` }
	batch := batchOf(append(slices.Repeat([]string{get("B.big")}, most/size), get("B.rest"))...)
	ask := func(rest int) string {
		_, err := run(t, o.Client, client.Set("B.big", []byte(strings.Repeat("v", size))), client.Set("B.rest", []byte(strings.Repeat("v", rest))))
		must(t, err)
		return askJSON(t, o.Conn, batch)
	}
	const room = 4 // an empty header would take 12
	if reply := ask(1 + most - room - len(ask(1))); len(reply) != most-room {
		t.Errorf("the reply has %d bytes, and max_payload is %d", len(reply), most)
	}
}
