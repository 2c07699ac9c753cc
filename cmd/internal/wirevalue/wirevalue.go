// Package wirevalue undoes what the Go API has made of a key's value, for the commands that need its form on the bus.
//
// It imports bus and client.
package wirevalue

import (
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
)

// OfKey returns the value of an account, a text value or a hold. That of anything else is Absent.
func OfKey(v *client.Value) bus.Value {
	switch left := (bus.Attributes{ExpiresIn: int64(v.ExpiresIn)}); v.Kind {
	case client.Account:
		return bus.Value{Kind: bus.Account, Amount: v.Balance, Attributes: bus.Attributes{Floor: v.Floor, Held: v.Held}}
	case client.Text:
		return bus.Value{Kind: bus.Text, Text: string(v.Data), Attributes: left}
	case client.Held:
		_, account, _ := strings.Cut(v.HeldOn, ".")
		return bus.Value{Kind: bus.Held, Amount: v.Held, Text: account, Attributes: left}
	default:
		return bus.Value{}
	}
}

// Row is OfKey for a key of a scan, under a name without its branch.
func Row(name string, v *client.Value) bus.Row {
	k := OfKey(v)
	return bus.Row{Name: name, Kind: k.Kind, Amount: k.Amount, Text: k.Text, Attributes: k.Attributes}
}
