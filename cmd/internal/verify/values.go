package verify

import (
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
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
				one := valueOf(&e.Value)
				page.Rows = append(page.Rows, bus.Row{Name: strings.TrimPrefix(e.Key, op.Branch+"."), Kind: one.Kind, Amount: one.Amount, Text: one.Text, Attributes: one.Attributes})
			}
			t.Values = append(t.Values, page)
		case op.Verb.Spec().Target == bus.TargetPrefix:
			t.Values = append(t.Values, bus.Value{Kind: bus.Total, Amount: v.Sum, Count: uint64(v.Count)})
		case op.Verb.Reads():
			t.Values = append(t.Values, valueOf(v))
		}
		t.Done++
	}
}

func valueOf(v *client.Value) bus.Value {
	switch v.Kind {
	case client.Account:
		return bus.Value{Kind: bus.Account, Amount: v.Balance, Attributes: bus.Attributes{Floor: v.Floor, Held: v.Held}}
	case client.Text:
		return bus.Value{Kind: bus.Text, Text: string(v.Data), Attributes: bus.Attributes{ExpiresIn: int64(v.ExpiresIn)}}
	case client.Held:
		_, account, _ := strings.Cut(v.HeldOn, ".")
		return bus.Value{Kind: bus.Held, Amount: v.Held, Text: account, Attributes: bus.Attributes{ExpiresIn: int64(v.ExpiresIn)}}
	default:
		return bus.Value{}
	}
}
