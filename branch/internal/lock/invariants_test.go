package lock

import (
	"cmp"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
)

func TestEachInvariantCanFail(t *testing.T) {
	// The owners 0 and 5 share x, and 2 and 3 wait to write it. The owner 1 has y, and 4 has asked for nothing.
	type requests = []*Request[int]
	released := func(r requests, owner int) { r[owner] = &Request[int]{} }
	for _, c := range []struct {
		want  string
		fault func(table *Table[int], r requests)
	}{
		{`a holder of "y" is not open`, func(_ *Table[int], r requests) { released(r, 1) }},
		{`a holder of "x" is not open`, func(_ *Table[int], r requests) { released(r, 5) }},
		{`a waiter for "x" is not open`, func(_ *Table[int], r requests) { released(r, 3) }},
		{`disagree about its lock`, func(_ *Table[int], r requests) { r[4].held = bus.Shared }},
		{`4 requests hold a lock`, func(_ *Table[int], r requests) { r[4].held, r[4].key = bus.Shared, r[0].key }},
		{`3 requests wait`, func(_ *Table[int], r requests) { r[4].wanted, r[4].key = bus.Shared, r[0].key }},
		{`the table counts 3`, func(table *Table[int], _ requests) { table.waiting++ }},
		{`the table counts 3 locks`, func(table *Table[int], _ requests) { table.keys.count++ }},
		{`2 are listed as contended`, func(table *Table[int], r requests) { table.contended = append(table.contended, r[1].key) }},
		{`the list of contended locks`, func(table *Table[int], _ requests) { table.contended = nil }},
		{`1 in the ordered index`, func(table *Table[int], _ requests) {
			for range table.From("") {
			}
			table.ordered.keys.Delete("y")
		}},
		{`holders of "x" is broken`, func(_ *Table[int], r requests) { r[5].prev = nil }},
		{`holders that conflict`, func(_ *Table[int], r requests) { r[5].held = bus.Escrow }},
		{`holders that conflict`, func(_ *Table[int], r requests) { r[0].held, r[5].held = bus.Exclusive, bus.Exclusive }},
		{`does not belong in it`, func(_ *Table[int], r requests) { r[3].wanted = 0 }},
		{`out of order`, func(_ *Table[int], r requests) { slices.Reverse(r[0].key.waiters) }},
		{`has not been granted it`, func(_ *Table[int], r requests) { r[2].wanted = bus.Shared }},
		{`has not been wounded`, func(_ *Table[int], r requests) { r[5].wounded = false }},
	} {
		table, r := NewTable(cmp.Compare[int], nil), make(requests, 6)
		for owner := range r {
			r[owner] = &Request[int]{Owner: owner, Name: "x"}
		}
		r[1].Name = "y"
		for _, owner := range []int{0, 5, 1} {
			table.Acquire(r[owner], bus.Shared, 0)
		}
		table.Acquire(r[2], bus.Exclusive, 0)
		table.Acquire(r[3], bus.Exclusive, 0)
		if err := table.CheckInvariants(r); err != nil {
			t.Fatal(err)
		}
		c.fault(table, r)
		if err := table.CheckInvariants(r); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}
