package verify

import (
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/wirevalue"
	"github.com/txbus/txbus/internal/tools/history"
)

// note records the values of the next operations.
func note(t *history.Txn, values []client.Value) {
	for i := range values {
		switch op, v := &t.Ops[t.Done], &values[i]; {
		case op.Verb.Spec().Result == bus.ResultPage:
			page := bus.Value{Kind: bus.LastPage}
			if v.More {
				page.Kind = bus.Page
			}
			for _, e := range v.Entries {
				page.Rows = append(page.Rows, wirevalue.Row(strings.TrimPrefix(e.Key, op.Branch+"."), &e.Value))
			}
			t.Values = append(t.Values, page)
		case op.Verb.Spec().Target == bus.TargetPrefix:
			t.Values = append(t.Values, bus.Value{Kind: bus.Total, Amount: v.Sum, Count: uint64(v.Count)})
		case op.Verb.Reads():
			t.Values = append(t.Values, wirevalue.OfKey(v))
		}
		t.Done++
	}
}
