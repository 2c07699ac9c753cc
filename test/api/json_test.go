package api

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/internal/testkit/schematest"
	"github.com/txbus/txbus/test/internal/harness"
)

// askJSON checks the reply against the schema, and the request too if the coordinator has taken it.
func askJSON(t *testing.T, conn *nats.Conn, request string) string {
	t.Helper()
	reply, err := conn.Request("coord.any.run", []byte(request), harness.Patience)
	if err != nil {
		t.Error(err)
		return ""
	}
	if err := schematest.Reply(reply.Data); err != nil {
		t.Errorf("%.200s: %v", reply.Data, err)
	}
	if err := schematest.Request([]byte(request)); err != nil && !strings.Contains(string(reply.Data), `"code":"invalid"`) {
		t.Errorf("%.200s: %v", request, err)
	}
	return string(reply.Data)
}

// converseJSON sends each request, and checks its reply against the next string, in which * stands for what varies within one value.
func converseJSON(t *testing.T, conn *nats.Conn, turns ...string) {
	t.Helper()
	for i := 0; i < len(turns); i += 2 {
		pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(turns[i+1]), `\*`, `(?:[^"\\]|\\.)*?`) + "$"
		if got := askJSON(t, conn, turns[i]); !regexp.MustCompile(pattern).MatchString(got) {
			t.Errorf("%.300s\ngot  %.1000s\nwant %s", turns[i], got, turns[i+1])
		}
	}
}

func committed(results string) string {
	return `{"outcome":"committed","txn":"tx*","results":[` + results + `]}`
}

func refused(fields string) string {
	return `{"outcome":"aborted","error":{` + fields + `,"retryable":false,"message":"*"}}`
}

func TestJSONHasEveryOperation(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{DataDir: t.TempDir(), History: time.Hour})
	events, err := o.Conn.SubscribeSync("txbus.events.>")
	must(t, err)
	converseJSON(t, o.Conn,
		`{"ops":[{"op":"open","key":"A.world","floor":"none"},{"op":"open","key":"B.u/ann","floor":-5},{"op":"create","key":"B.u/bob","balance":7},
			{"op":"deposit","key":"B.big","amount":"9223372036854775807"},{"op":"get","key":"B.big"},{"op":"balance","key":"A.world"}]}`,
		committed(`{},{},{},{},{"balance":"9223372036854775807","held":"0"},{"balance":"0","held":"0","floor":"none"}`),

		// Once that is stored, the account's next change is in another message, and has a back pointer to this one.
		`{"ops":[{"op":"history","key":"A.world","before":1}]}`, committed(`{"entries":[]}`),
		`{"memo":"top-up\nDEPOSIT B.u/bob 1000","ops":[{"op":"withdraw","key":"A.world","amount":100},{"op":"credit","key":"B.u/ann","amount":100},
			{"op":"publish","subject":"funded","base64":"/w==","headers":{"Trace":["1","2"]}}]}`,
		committed(`{},{},{}`),

		`{"ops":[{"op":"hold","key":"B.u/ann","amount":30,"as":"B.u/auth"},{"op":"expire","key":"B.u/auth","after":"1h"},{"op":"set","key":"B.u/name","text":"Ann"}]}`,
		committed(`{},{},{}`),

		`{"read_only":true,"ops":[{"op":"available","key":"B.u/ann"},{"op":"sum","prefix":"B.u/"},{"op":"scan","prefix":"B.u/"},
			{"op":"scan","prefix":"B.u/","reverse":true,"after":"B.u/name","limit":1},{"op":"scan","prefix":"B.none"},{"op":"position","branch":"A"}]}`,
		committed(`{"available":"70"},{"sum":"107","count":2},{"entries":[{"key":"B.u/ann","balance":"100","held":"30","floor":"-5"},`+
			`{"key":"B.u/auth","held":"30","held_on":"B.u/ann","expires_in_ms":3*},{"key":"B.u/bob","balance":"7","held":"0"},{"key":"B.u/name","text":"Ann"}],"more":false},`+
			`{"entries":[{"key":"B.u/bob","balance":"7","held":"0"}],"more":true},{"entries":[],"more":false},{"position":"*003","ahead":[]}`),

		`{"ops":[{"op":"history","key":"A.world","limit":1}]}`,
		committed(`{"entries":[{"seq":"*002","key":"A.world","kind":"account","txn":"tx*","time":"*","delta":"-100","balance":"-100",`+
			`"floor":"-9223372036854775808","others":["B.u/ann"],"memo":"top-up\u000aDEPOSIT B.u/bob 1000"}],"next":"*002-*"}`),

		`{"ops":[{"op":"if_equal","key":"B.u/auth","held":30},{"op":"if_equal","key":"B.u/ann","balance":100},{"op":"if_equal","key":"B.u/name","text":"Ann"},
			{"op":"capture","key":"B.u/auth","amount":25},{"op":"if_absent","key":"B.u/auth"},{"op":"hold","key":"B.u/ann","amount":1,"as":"h"},{"op":"release","key":"B.h"},
			{"op":"delete","key":"B.u/name"},{"op":"lookup","key":"B.u/name"},{"op":"withdraw","key":"B.u/ann","amount":75},{"op":"close","key":"B.u/ann"},
			{"op":"lookup","key":"B.u/bob","for_update":true}]}`,
		committed(`{},{},{},{},{},{},{},{},{"found":false},{},{},{"found":true,"balance":"7","held":"0"}`),

		`{"dry_run":true,"ops":[{"op":"withdraw","key":"B.u/bob","amount":8},{"op":"balance","key":"B.u/bob"}]}`,
		refused(`"code":"negative_balance","key":"B.u/bob"`),
		`{"dry_run":true,"ops":[{"op":"withdraw","key":"B.u/bob","amount":6},{"op":"balance","key":"B.u/bob"}]}`,
		`{"outcome":"aborted","dry_run":true,"results":[{},{"balance":"1","held":"0"}]}`,
		" \n"+`{"ops":[]}`, committed(``))
	hasBalance(t, o.Client, "B.u/bob", 7)
	event, err := events.NextMsg(harness.Patience)
	must(t, err)
	if event.Subject != "txbus.events.funded" || string(event.Data) != "\xff" || fmt.Sprint(event.Header["Trace"]) != "[1 2]" {
		t.Errorf("the event is %+v", event)
	}
}

func TestJSONErrors(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{})
	_, err := run(t, o.Client, client.Deposit("A.x", 10), client.Set("B.t", []byte("10")), client.Set("B.big", make([]byte, 60_000)))
	must(t, err)
	for _, keyed := range []string{``, `"once":"B.k","memo":"m",`} {
		second := func(fields string) string {
			return `{` + keyed + `"ops":[{"op":"deposit","key":"A.x","amount":1},{` + fields + `}]}`
		}
		converseJSON(t, o.Conn,
			second(`"op":"withdraw","key":"A.x","amount":12`), refused(`"code":"negative_balance","key":"A.x"`),
			second(`"op":"credit","key":"B.none","amount":1`), refused(`"code":"not_found","key":"B.none","index":1`),
			second(`"op":"balance","key":"B.t"`), refused(`"code":"wrong_kind_of_key","key":"B.t","index":1`),
			second(`"op":"deposit","key":"A.x","amount":9223372036854775807`), refused(`"code":"overflow","key":"A.x","index":1`),
			second(`"op":"if_equal","key":"B.t","balance":10`), refused(`"code":"condition_not_met","key":"B.t","index":1`),
			second(`"op":"if_equal","key":"A.x","text":"11"`), refused(`"code":"condition_not_met","key":"A.x","index":1`),
			second(`"op":"get","key":"Z.x"`), refused(`"code":"unknown_branch","branch":"Z"`),
			second(`"op":"get","key":"A.x","x":1`), refused(`"code":"invalid","index":1`))
	}
	reads := strings.Repeat(`,{"op":"get","key":"B.big"}`, 3)
	converseJSON(t, o.Conn,
		`{"dry_run":true,"ops":[{"op":"get","key":"A.none"}]}`, refused(`"code":"not_found","key":"A.none","index":0`),
		`{"once":"A.k","ops":[{"op":"deposit","key":"A.x","amount":1}`+reads+`]}`, refused(`"code":"over_a_limit"`),
		`{"ops":[{"op":"deposit","key":"A.x","amount":1}`+reads+`]}`,
		`{"outcome":"committed","txn":"tx*","error":{"code":"reply_too_large","retryable":false,"message":"*"}}`)
	hasBalance(t, o.Client, "A.x", 11)
}

func TestJSONValuesRoundTrip(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{})
	values := []string{"", " a\r\nCOMMIT ", `"\`, "\ufeff\u2028😀\ufffd", "\xed\xa0\x80", "7"}
	for b := range 256 {
		values = append(values, string([]byte{byte(b)}))
	}
	for _, want := range values {
		data, _ := json.Marshal([]byte(want))
		var reply struct {
			Results [2]struct {
				Text   *string
				Base64 []byte
			}
		}
		answer := askJSON(t, o.Conn, `{"ops":[{"op":"set","key":"A.t","base64":`+string(data)+`},{"op":"get","key":"A.t"}]}`)
		must(t, json.Unmarshal([]byte(answer), &reply))
		stored, err := run(t, o.Client, client.Get("A.t"))
		must(t, err)
		if got := reply.Results[1]; string(stored[0].Data) != want || (got.Text == nil || *got.Text != want) && (got.Base64 == nil || string(got.Base64) != want) {
			t.Errorf("%q is stored as %q, and read as %s", want, stored[0].Data, answer)
		}
	}
}

func TestJSONRepeats(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{})
	pay := func(head string, amount int, more string) string {
		return fmt.Sprintf(`{%s,"ops":[{"op":"withdraw","key":"A.x","amount":%d},{"op":"credit","key":"B.y","amount":%[2]d}%s]}`, head, amount, more)
	}
	_, err := run(t, o.Client, client.Deposit("A.x", 100), client.OpenAccount("B.y", 0))
	must(t, err)
	const read = `,{"op":"balance","key":"A.x"}`
	for _, tries := range [][]string{
		{pay(`"once":"A.1"`, 1, ""), pay(`"once":"a.1"`, 1, "")},
		{pay(`"once":"A.2","memo":"m"`, 1, ""), pay(`"memo":"m","once":"A.2"`, 1, "")},
		{pay(`"once":"B.3","memo":"m"`, 1, read), pay(`"once":"B.3","memo":"m"`, 1, read)},
		{pay(`"once":"A.4","fingerprint":"f","memo":"m"`, 1, read), pay(`"once":"A.4","fingerprint":"f"`, 500, read), pay(`"once":"A.4","fingerprint":"f","memo":"n"`, 2, "")},
	} {
		want := strings.Replace(askJSON(t, o.Conn, tries[0]), `,"results"`, `,"repeated":true,"results"`, 1)
		for _, try := range tries[1:] {
			if got := askJSON(t, o.Conn, try); got != want || !strings.Contains(got, "repeated") {
				t.Errorf("%s\ngot  %s\nwant %s", try, got, want)
			}
		}
	}
	must(t, o.Client.Pay(t.Context(), "A.1", "A.x", "B.y", 1))
	converseJSON(t, o.Conn,
		pay(`"once":"A.1"`, 2, ""), refused(`"code":"idempotency_key_reused","branch":"A"`),
		pay(`"once":"A.5","fingerprint":"f"`, 1, ""), committed(`{},{}`),
		pay(`"once":"A.5","fingerprint":"f"`, 1, read), `{"outcome":"committed","txn":"tx*","repeated":true,"error":{"code":"values_lost","retryable":false,"message":"*"}}`,
		// A key that commits with no operations is used up, so a try that is still on its way can never apply.
		`{"once":"A.6","ops":[]}`, committed(``),
		pay(`"once":"A.6"`, 1, ""), refused(`"code":"idempotency_key_reused","branch":"A"`))
	hasBalance(t, o.Client, "B.y", 5)
}

func TestJSONConditionsLoseNoIncrement(t *testing.T) {
	eachPolicy(t, func(t *testing.T, o *harness.Observer) {
		const writers = 12
		askJSON(t, o.Conn, `{"ops":[{"op":"set","key":"A.n","text":"0"}]}`)
		var wg sync.WaitGroup
		for range writers {
			wg.Go(func() {
				for answer := "condition_not_met"; strings.Contains(answer, "condition_not_met"); {
					var read struct{ Results [1]struct{ Text string } }
					_ = json.Unmarshal([]byte(askJSON(t, o.Conn, `{"ops":[{"op":"get","key":"A.n"}]}`)), &read)
					n, _ := strconv.Atoi(read.Results[0].Text)
					answer = askJSON(t, o.Conn, fmt.Sprintf(`{"ops":[{"op":"if_equal","key":"A.n","text":"%d"},{"op":"set","key":"A.n","text":"%d"}]}`, n, n+1))
				}
			})
		}
		wg.Wait()
		converseJSON(t, o.Conn, `{"ops":[{"op":"get","key":"A.n"}]}`, committed(fmt.Sprintf(`{"text":"%d"}`, writers)))
	})
}
