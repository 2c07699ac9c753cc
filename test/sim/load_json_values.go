package sim

import (
	"cmp"
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
)

// jsonResult is the result of any read but a history's, or an entry of a scan.
type jsonResult struct {
	Key                                            string
	Balance, Held, Floor, Available, Sum, Position string
	HeldOn                                         string `json:"held_on"`
	Text                                           *string
	ExpiresIn                                      int64 `json:"expires_in_ms"`
	Count                                          uint64
	Entries                                        []jsonResult
	More, Found                                    bool
	Ahead                                          []string
}

// valuesOfJSON returns the values of the reads, or false unless there is a fitting result for each operation.
func valuesOfJSON(ops []bus.Op, results []json.RawMessage) (values []bus.Value, whole bool) {
	if len(results) != len(ops) {
		return nil, false
	}
	for i, raw := range results {
		var r jsonResult
		switch op := &ops[i]; {
		case !op.Verb.Reads() && string(raw) == "{}":
		case op.Verb == bus.History:
			values = append(values, bus.Value{Kind: bus.Changes, Text: string(raw)})
		case !op.Verb.Reads() || json.Unmarshal(raw, &r) != nil || r.Found != (op.Verb == bus.Lookup && r.key().Kind != bus.Absent):
			return nil, false
		default:
			values = append(values, r.value(op))
		}
	}
	return values, true
}

func (r *jsonResult) value(op *bus.Op) bus.Value {
	switch {
	case op.Verb == bus.Available:
		return bus.Value{Kind: bus.Account, Amount: decimal(r.Available)}
	case op.Verb == bus.Sum:
		return bus.Value{Kind: bus.Total, Amount: decimal(r.Sum), Count: r.Count}
	case op.Verb == bus.Position:
		place := bus.NewChangePosition(decimal(r.Position))
		for _, seq := range r.Ahead {
			place.AddChangesAhead(bus.ChangeRun{First: decimal(seq), Count: 1})
		}
		return place
	case op.Verb.Spec().Result != bus.ResultPage:
		return r.key()
	}
	page := bus.Value{Kind: bus.LastPage}
	if r.More {
		page.Kind = bus.Page
	}
	for i := range r.Entries {
		v := r.Entries[i].key()
		page.Rows = append(page.Rows, bus.Row{Name: strings.TrimPrefix(r.Entries[i].Key, op.Branch+"."), Kind: v.Kind, Amount: v.Amount, Text: v.Text, Attributes: v.Attributes})
	}
	return page
}

func (r *jsonResult) key() (v bus.Value) {
	switch {
	case r.Balance != "":
		v = bus.Value{Kind: bus.Account, Amount: decimal(r.Balance), Attributes: bus.Attributes{Held: decimal(r.Held), Floor: decimal(cmp.Or(r.Floor, "0"))}}
	case r.HeldOn != "":
		v = bus.Value{Kind: bus.Held, Amount: decimal(r.Held), Text: r.HeldOn[strings.Index(r.HeldOn, ".")+1:]}
	case r.Text != nil:
		v = bus.Value{Kind: bus.Text, Text: *r.Text}
	}
	if r.ExpiresIn > 0 {
		v.ExpiresIn = (r.ExpiresIn-1)*int64(time.Millisecond) + 1 // the least that is rounded up to it
	}
	return v
}

// decimal takes all that is no number for "none", which fails the check of the history unless it is a floor.
func decimal(text string) int64 {
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return bus.NoFloor
	}
	return n
}
