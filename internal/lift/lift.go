// Package lift turns operations in their wire form into the Go API's, for the programs that parse or generate the
// former and run them through the latter.
package lift

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
)

// Op returns the API's form of any operation but Once.
func Op(op *bus.Op) client.Op {
	if op.ForUpdate {
		return plain(op).ForUpdate()
	}
	return plain(op)
}

func plain(op *bus.Op) client.Op {
	switch key := op.Branch + "." + op.Name; op.Verb {
	case bus.Deposit:
		return client.Deposit(key, op.Amount)
	case bus.Withdraw:
		return client.Withdraw(key, op.Amount)
	case bus.Create:
		return client.Create(key, op.Amount)
	case bus.Balance:
		return client.Balance(key)
	case bus.Set:
		return client.Set(key, []byte(op.Text))
	case bus.Delete:
		return client.Delete(key)
	case bus.Lookup:
		return client.Lookup(key)
	case bus.Expect:
		return client.IfEqual(key, []byte(op.Text))
	case bus.ExpectAbsent:
		return client.IfAbsent(key)
	case bus.Scan:
		after := ""
		if op.Text != "" {
			after = op.Branch + "." + op.Text
		}
		return client.Scan(key, after, int(op.Amount))
	default:
		return client.Get(key)
	}
}
