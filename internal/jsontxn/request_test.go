package jsontxn

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/testkit/fuzztest"
	"github.com/txbus/txbus/internal/testkit/schematest"
)

func one(fields string) string { return `{"ops":[{"op":"get","key":"A.first"},{` + fields + `}]}` }

func each(requests ...string) string { return `{"each":[` + strings.Join(requests, ",") + `]}` }

var goodOps = map[string]bus.Op{
	`"op":"deposit","key":"a.x","amount":9223372036854775807`:      {Verb: bus.Deposit, Branch: "A", Name: "x", Amount: 1<<63 - 1},
	`"amount":"9007199254740993","key":"A.x.y","op":"credit"`:      {Verb: bus.Credit, Branch: "A", Name: "x.y", Amount: 1<<53 + 1},
	`"\u006fp":"withdr\u0061w","key":"A.\u00e9","amount":"\u0031"`: {Verb: bus.Withdraw, Branch: "A", Name: "é", Amount: 1},
	`"op":"balance","key":"A.x","for_update":true`:                 {Verb: bus.Balance, Branch: "A", Name: "x", ForUpdate: true},
	`"op":"available","key":"A.x","for_update":false`:              {Verb: bus.Available, Branch: "A", Name: "x"},
	`"op":"open","key":"A.x"`:                                      {Verb: bus.Open, Branch: "A", Name: "x"},
	`"op":"open","key":"A.x","floor":-500`:                         {Verb: bus.Open, Branch: "A", Name: "x", Floor: -500},
	`"op":"open","key":"A.x","floor":"none"`:                       {Verb: bus.Open, Branch: "A", Name: "x", Floor: bus.NoFloor},
	`"op":"create","key":"A.x","balance":0`:                        {Verb: bus.Create, Branch: "A", Name: "x"},
	`"op":"close","key":"A.x"`:                                     {Verb: bus.Close, Branch: "A", Name: "x"},
	`"op":"hold","key":"A.x","amount":3,"as":"A.h"`:                {Verb: bus.Hold, Branch: "A", Name: "x", Amount: 3, Text: "h"},
	`"op":"hold","key":"A.x","amount":3,"as":"h"`:                  {Verb: bus.Hold, Branch: "A", Name: "x", Amount: 3, Text: "h"},
	`"op":"capture","key":"A.h","amount":2`:                        {Verb: bus.Capture, Branch: "A", Name: "h", Amount: 2},
	`"op":"release","key":"A.h"`:                                   {Verb: bus.Release, Branch: "A", Name: "h"},
	`"op":"set","key":"A.t","text":""`:                             {Verb: bus.Set, Branch: "A", Name: "t"},
	`"op":"set","key":"A.t","text":" \ud83d\ude00\u0000\n"`:        {Verb: bus.Set, Branch: "A", Name: "t", Text: " 😀\x00\n"},
	`"op":"set","key":"A.t","base64":"/wA="`:                       {Verb: bus.Set, Branch: "A", Name: "t", Text: "\xff\x00"},
	`"op":"delete","key":"A.t"`:                                    {Verb: bus.Delete, Branch: "A", Name: "t"},
	`"op":"expire","key":"A.t","after":"1d1s"`:                     {Verb: bus.Expire, Branch: "A", Name: "t", TTL: 86_401e9},
	`"op":"get","key":"A.t"`:                                       {Verb: bus.Get, Branch: "A", Name: "t"},
	`"op":"lookup","key":"A.t"`:                                    {Verb: bus.Lookup, Branch: "A", Name: "t"},
	`"op":"if_equal","key":"A.t","text":"7"`:                       {Verb: bus.Expect, Branch: "A", Name: "t", Kind: bus.Text, Text: "7"},
	`"op":"if_equal","key":"A.t","balance":"-07"`:                  {Verb: bus.Expect, Branch: "A", Name: "t", Kind: bus.Account, Text: "-7"},
	`"op":"if_equal","key":"A.t","held":7`:                         {Verb: bus.Expect, Branch: "A", Name: "t", Kind: bus.Held, Text: "7"},
	`"op":"if_absent","key":"A.t"`:                                 {Verb: bus.ExpectAbsent, Branch: "A", Name: "t"},
	`"op":"scan","prefix":"A.","after":""`:                         {Verb: bus.Scan, Branch: "A"},
	`"op":"sum","prefix":"A.u/"`:                                   {Verb: bus.Sum, Branch: "A", Name: "u/"},
	`"op":"history","key":"A.x","limit":5,"before":"9-2"`:          {Verb: bus.History, Branch: "A", Name: "x", Limit: 5, Text: "9-2"},
	`"op":"history","key":"A.x","before":9`:                        {Verb: bus.History, Branch: "A", Name: "x", Text: "9"},

	`"op":"scan","prefix":"A.u","after":"a.u7","limit":2,"reverse":true`:              {Verb: bus.ScanReverse, Branch: "A", Name: "u", Limit: 2, Text: "u7"},
	`"op":"publish","subject":"o.paid","text":"\nx","headers":{"B":["2","1"],"A":""}`: {Verb: bus.Publish, Name: "o.paid", Text: "A: \nB: 2\nB: 1\n\n\nx"},
}

const position = `{"read_only":true,"ops":[{"op":"position","branch":"A"}]}`

func TestEveryOpIsRead(t *testing.T) {
	var r Reader
	seen := []bus.Verb{bus.Position}
	for fields, want := range goodOps {
		requests, _, refusal := r.Read([]byte(one(fields)))
		if refusal != nil {
			t.Errorf("%s: %+v", fields, refusal.Error)
		} else if requests[0].Ops[1] != want {
			t.Errorf("%s: got %+v", fields, requests[0].Ops[1])
		}
		if err := schematest.Request([]byte(one(fields))); err != nil {
			t.Errorf("%s: %v", fields, err)
		}
		seen = append(seen, want.Verb)
	}
	if _, _, refusal := r.Read([]byte(position)); refusal != nil || schematest.Request([]byte(position)) != nil {
		t.Errorf("a position is refused: %+v", refusal)
	}
	for _, v := range bus.Verbs() {
		if spec := v.Spec(); (spec.JSON != "" || spec.Help != "" && v != bus.Memo) && !slices.Contains(seen, v) {
			t.Errorf("%s is not tried in JSON, and against the schema: add it to goodOps", v)
		}
	}
}

// A retry may come in another form than the first try.
func TestAKeyHasTheDigestOfTheSameLines(t *testing.T) {
	var w script.Whole
	for _, line := range []string{"BEGIN ONCE-AT A.k", "WITHDRAW A.x 3", "PUBLISH paid 17", "MEMO rent"} {
		c, _ := script.Parse(line)
		_ = w.Add(&c)
	}
	var r Reader
	requests, _, _ := r.Read([]byte("\ufeff\r\n" + `{"memo":"rent","ops":[{"amount":"3","op":"withdraw","key":"a.x"},{"op":"publish","subject":"paid","base64":"MTc="}],"once":"A.k"} `))
	if want := w.Begin.Keyed(w.Ops); len(requests) != 1 || !slices.Equal(requests[0].Ops, want) {
		t.Errorf("got %+v, want %+v", requests, want)
	}
}

type refusalCase struct {
	request string
	index   int
	says    string
	schema  bool // the schema refuses it too
}

var refusals = []refusalCase{
	{`{}`, NoIndex, `needs "ops"`, true},
	{`{"ops":{}}`, NoIndex, `"ops" must be a list, and is an object`, true},
	{`{"ops":[]`, NoIndex, "cut short", true},
	{`{"ops":[],}`, NoIndex, "bad JSON at byte", true},
	{`{ops:[]}`, NoIndex, "bad JSON at byte 1", true},
	{`{"ops":[]}{"ops":[]}`, NoIndex, "goes on after its end", true},
	{`{"ops":[],"Once":"A.k"}`, NoIndex, `has no field "Once"`, true},
	{`{"ops":[],"key":"A.k"}`, NoIndex, `has no field "key"`, true},
	{`{"ops":[],"\u006fps":[]}`, NoIndex, `has "ops" twice`, false},
	{`{"snapshot":"","ops":[]}`, NoIndex, "bad snapshot", true},
	{`{"snapshot":true,"ops":[]}`, NoIndex, `"snapshot" must be a string`, true},
	{`{"snapshot":"1@c.>","ops":[]}`, NoIndex, "bad snapshot", true},
	{`{"snapshot":"new","ops":[{"op":"delete","key":"A.t"}]}`, 0, "read-only", false},
	{`{"snapshot":"1@c","once":"A.k","ops":[]}`, NoIndex, "read-only", false},
	{`{"snapshot":"1@c","dry_run":true,"ops":[]}`, NoIndex, "cannot be a dry run", false},
	{`{"snapshot":null,"end_snapshot":true,"ops":[]}`, NoIndex, "needs the token", false},
	{`{"snapshot":"new","end_snapshot":true,"ops":[]}`, NoIndex, "needs the token", false},
	{`{"ops":null}`, NoIndex, `needs "ops"`, true},
	{`{"ops":[null]}`, 0, "an operation must be an object, and is null", true},
	{`{"ops":[],"onse":null}`, NoIndex, `has no field "onse"`, true},
	{`{"ops":[],"once":null,"once":"A.k"}`, NoIndex, `has "once" twice`, false},
	{`{"ops":[],"once":nul}`, NoIndex, "bad JSON", true},
	{one(`"op":null,"key":"A.x"`), 1, `needs "op"`, true},
	{one(`"op":"credit","key":"A.x","amount":null`), 1, `credit needs "amount"`, true},
	{one(`"op":"credit","key":"A.x","amount":1,"amont":null`), 1, `has no field "amont"`, true},
	{one(`"op":"set","key":"A.x","text":null,"base64":null`), 1, "needs exactly one of", true},
	{one(`"op":"set","key":"A.x","text":"","base64":"?"`), 1, "not standard base64", true},
	{one(`"op":"publish","subject":"s","text":"","headers":{"A":[null]}`), 1, "and is null", true},
	{`{"ops":[],"once":""}`, NoIndex, "the idempotency key: bad key", true},
	{`{"ops":[],"once":"invoice-17"}`, NoIndex, "a key is BRANCH.name", true},
	{`{"ops":[],"fingerprint":"f"}`, NoIndex, "needs an idempotency key", false},
	{`{"ops":[],"once":"A.k","read_only":true}`, NoIndex, "read-only", false},
	{`{"ops":[],"memo":"m","read_only":true}`, NoIndex, "read-only", false},
	{`{"ops":[],"dry_run":"true"}`, NoIndex, "must be true or false", true},
	{`{"ops":[],"memo":"\ud800"}`, NoIndex, "surrogate", false},
	{`{"ops":[],"memo":"` + "\xff" + `"}`, NoIndex, "UTF-8", false},
	{`{"ops":[],"memo":"` + strings.Repeat("m", 1025) + `"}`, NoIndex, "over a limit", true},
	{`{"ops":[{"op":"delete","key":"A.x"}],"read_only":true}`, 0, "read-only", false},
	{`{"ops":[{"op":"position","branch":"A"}]}`, 0, "only a read-only", false},
	{`{"ops":[7]}`, 0, "an operation must be an object, and is a number", true},
	{`{"each":{}}`, NoIndex, `"each" must be a list, and is an object`, true},
	{`{"each":[],"ops":[]}`, NoIndex, `has no other field: give "ops" to its transactions`, true},
	{`{"once":"A.k","each":[{"ops":[7]}]}`, NoIndex, `has no other field: give "once" to its transactions`, true},
	{`{"each":[],"each":[]}`, NoIndex, `has "each" twice`, false},
	{`{"each":[{"ops":[]}]}]`, NoIndex, "goes on after its end", true},
	{each(slices.Repeat([]string{`{"ops":[]}`}, MaxBatch+1)...), NoIndex, "over a limit", true},
	{one(``), 1, `needs "op"`, true},
	{one(`"op":"DEPOSIT"`), 1, `unknown op "DEPOSIT"`, true},
	{one(`"op":"","key":"A.x"`), 1, `unknown op ""`, true},
	{one(`"op":"deposit"`), 1, `deposit needs "key", "amount"`, true},
	{one(`"op":"deposit","key":"A.x","amount":1,"amount":1000`), 1, `has "amount" twice`, false},
	{one(`"op":"deposit","key":"A.x","amount":1,"text":""`), 1, `deposit has no field "text": it takes "key", "amount"`, true},
	{one(`"text":"","op":"deposit","key":"A.x","amount":1`), 1, `deposit has no field "text": it takes "key", "amount"`, true},
	{one(`"op":"set","key":"A.x","value":""`), 1, `set has no field "value": it takes "key", "text", "base64"`, true},
	{one(`"op":"deposit","key":"A.x","amount":1,"memo":""`), 1, `no field "memo"`, true},
	{one(`"op":"deposit","key":"A.x","amount":1,"for_update":true`), 1, `no field "for_update"`, true},
	{one(`"op":"deposit","key":"A.x","amount":0`), 1, "must be positive", true},
	{one(`"op":"deposit","key":"A.x","amount":"-1"`), 1, "must be positive", true},
	{one(`"op":"deposit","key":"A.x","amount":1.5`), 1, "plain digits", true},
	{one(`"op":"deposit","key":"A.x","amount":30.0`), 1, "plain digits", false},
	{one(`"op":"deposit","key":"A.x","amount":1e3`), 1, "plain digits", false},
	{one(`"op":"deposit","key":"A.x","amount":"+1"`), 1, "plain digits", true},
	{one(`"op":"deposit","key":"A.x","amount":""`), 1, "plain digits", true},
	{one(`"op":"deposit","key":"A.x","amount":true`), 1, "must be a whole number", true},
	{one(`"op":"deposit","key":"A.x","amount":9223372036854775808`), 1, "does not fit 64 bits", true},
	{one(`"op":"deposit","key":"A.x\nDEPOSIT A.y","amount":1`), 1, "white space", true},
	{one(`"op":"open","key":"A.x","floor":1`), 1, "bad floor", true},
	{one(`"op":"hold","key":"A.x","amount":1,"as":"B.h"`), 1, "account's branch", false},
	{one(`"op":"set","key":"A.t"`), 1, `exactly one of "text", "base64"`, true},
	{one(`"op":"set","key":"A.t","text":"","base64":""`), 1, "exactly one of", true},
	{one(`"op":"set","key":"A.t","text":7`), 1, "must be a string", true},
	{one(`"op":"set","key":"A.t","base64":"/w"`), 1, "base64", true},
	{one(`"op":"set","key":"A.t","base64":"/w\nA="`), 1, "base64", true},
	{one(`"op":"set","key":"A.t","text":"` + strings.Repeat("x", bus.MaxTextBytes+1) + `"`), 1, "over a limit", true},
	{one(`"op":"if_equal","key":"A.t","balance":1,"held":0`), 1, "exactly one of", true},
	{one(`"op":"expire","key":"A.t","after":15`), 1, "must be a string", true},
	{one(`"op":"expire","key":"A.t","after":"15"`), 1, "bad duration", true},
	{one(`"op":"scan","prefix":"A.","limit":-1`), 1, "bad limit", true},
	{one(`"op":"scan","prefix":"A.","after":"B.x"`), 1, "a key of branch B", false},
	{one(`"op":"sum","prefix":"A.","reverse":true`), 1, `no field "reverse"`, true},
	{one(`"op":"history","key":"A.x","limit":1001`), 1, "over a limit", true},
	{one(`"op":"history","key":"A.x","before":"x"`), 1, "bad place", true},
	{one(`"op":"publish","subject":"a.>","text":""`), 1, "bad subject", true},
	{one(`"op":"publish","subject":"a","text":"","headers":{"A":"1\nB: 2"}`), 1, "one line", true},
	{one(`"op":"publish","subject":"a","text":"","headers":{"A: 1":"2"}`), 1, "bad header name", true},
	{one(`"op":"publish","subject":"a","text":"","headers":{"nats-msg-id":"1"}`), 1, "reserved", true},
	{one(`"op":"publish","subject":"a","text":"","headers":{"A":"1","A":"2"}`), 1, "twice", false},
	{one(`"op":"publish","subject":"a","text":"","headers":{"A":[]}`), 1, "no value", true},
	{one(`"op":"publish","subject":"a","text":"","headers":{"A":[["1"]]}`), 1, "a list of strings", true},
}

func TestRefusals(t *testing.T) {
	var r Reader
	for _, c := range refusals {
		_, _, refusal := r.Read([]byte(c.request))
		if refusal == nil {
			t.Errorf("%.100s is accepted", c.request)
			continue
		}
		code := "invalid"
		if c.says == "over a limit" {
			code = "over_a_limit"
		}
		if e := refusal.Error; e.Code != code || e.Index != c.index || e.Transaction != nil || e.Retryable || !strings.Contains(e.Message, c.says) {
			t.Errorf("%.100s: got %+v", c.request, e)
		}
		if refused := schematest.Request([]byte(c.request)) != nil; refused != c.schema {
			t.Errorf("%.100s: that the schema refuses it is %v", c.request, refused)
		}
	}
}

func TestWhatIsTooLargeOrDeepIsNotReadToItsEnd(t *testing.T) {
	const publish = `{"ops":[{"op":"publish","headers":{"`
	for _, c := range []struct {
		start, repeated string
		size, read      int
		code            string
	}{
		{`{"ops":`, `[`, 1 << 20, 16, "invalid"},
		{`{"memo":`, `{"a":`, 1 << 20, 16, "invalid"},
		{`{"each":[`, `{"each":[`, 1 << 20, 32, "invalid"},
		{`{"each":[`, `{"ops":[]},`, 1 << 20, 12_000, "over_a_limit"},
		{`{"x":`, `[`, 1 << 20, 16, "invalid"},
		{publish + `A":`, `[`, 1 << 20, 64, "invalid"},
		{publish + strings.Repeat("A", 3000) + `":[`, `"",`, 1 << 20, 4000, "over_a_limit"},
		{`{"ops":[`, `{"op":"get","key":"A.x"},`, 4 << 20, 2_600_000, "over_a_limit"},
		{`{"ops":[]}`, ` `, MaxRequestBytes, 0, "over_a_limit"},
	} {
		payload := []byte(c.start + strings.Repeat(c.repeated, c.size/len(c.repeated)))
		// Were it to read on, it would come to a fault that it reports differently.
		if c.read > 0 {
			payload[c.read] = 0xff
		}
		var r Reader
		if _, _, refusal := r.Read(payload); refusal == nil || refusal.Error.Code != c.code || strings.Contains(refusal.Error.Message, "bad JSON") {
			t.Errorf("%.50s%s...: %+v", c.start, c.repeated, refusal.Error)
		}
	}
}

// The schema and Go's own reader must agree to whatever is accepted, and the schema to whatever is answered.
func FuzzRequests(f *testing.F) {
	for fields := range goodOps {
		f.Add([]byte(one(fields)))
		f.Add([]byte(each(position, one(fields))))
	}
	for _, c := range refusals {
		f.Add([]byte(c.request[:min(len(c.request), 200)]))
	}
	f.Add([]byte(position))
	f.Add([]byte(each()))
	f.Add([]byte(`{"snapshot":"1f@c-1","end_snapshot":true,"memo":null,"ops":[{"op":"get","key":"A.x","text":null}]}`))
	f.Add([]byte(`{"once":"A.k","fingerprint":"f","memo":"m","dry_run":false,"ops":[]}`))
	var r Reader
	f.Fuzz(func(t *testing.T, payload []byte) {
		var requests []Request
		var batch bool
		var refusal *Reply
		fuzztest.Proportionate(t, payload, func() { requests, batch, refusal = r.Read(payload) })
		if refusal != nil {
			if reply := refusal.Encode(bus.MinPayload); len(reply) > bus.MinPayload || schematest.Reply(reply) != nil {
				t.Fatalf("the refusal is %s", reply)
			}
			return
		}
		payload = bytes.TrimPrefix(payload, byteOrderMark)
		var plain plainRequest
		if err := schematest.Request(payload); err != nil || json.Unmarshal(payload, &plain) != nil || batch != (plain.Each != nil) {
			t.Fatalf("it accepted %+v: %v", requests, err)
		}
		if !batch {
			plain.Each = []plainRequest{plain}
		}
		if len(requests) != len(plain.Each) {
			t.Fatalf("it read %+v as %+v", plain.Each, requests)
		}
		for i := range requests {
			if requests[i].BatchIndex != i || !plain.Each[i].matches(&requests[i]) {
				t.Fatalf("it read %+v as %+v", plain.Each[i], requests[i])
			}
		}
	})
}

// plainRequest is what Go's own reader makes of a request.
type plainRequest struct {
	Ops      []plainOp
	Once     *string
	Snapshot *string
	ReadOnly bool `json:"read_only"`
	DryRun   bool `json:"dry_run"`
	Each     []plainRequest
}

type plainOp struct{ Op, Text string }

func (p *plainRequest) matches(r *Request) bool {
	return (p.Once != nil) == r.keyed && (p.ReadOnly || p.Snapshot != nil) == r.ReadOnly && p.DryRun == r.DryRun &&
		slices.EqualFunc(p.Ops, r.listed(), func(plain plainOp, op bus.Op) bool {
			return op.Check() == nil && strings.HasSuffix(op.Text, plain.Text) && (op.Verb == bus.ScanReverse || op.Verb.Spec().JSON == plain.Op)
		})
}
