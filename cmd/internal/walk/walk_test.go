package walk

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/session"
)

// perTable is more than a page holds.
const perTable = limits.ScanPage + 10

// filled returns a client of a cluster whose branches each have perTable keys, and as many idempotency records.
func filled(t *testing.T, branches ...string) *client.Client {
	t.Helper()
	cluster, err := embedded.Start(t.Context(), embedded.Config{InMemory: true, Branches: branches})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(cluster.Close)
	for _, branch := range branches {
		var ops []client.Op
		for i := range perTable {
			row := (&once.Record{Key: once.HashOf(fmt.Sprint(i))}).Row(int64(time.Hour))
			record := bus.Op{Verb: bus.KeepOnce, Branch: branch, Name: row.Name, Text: row.Text, TTL: time.Hour}
			ops = append(ops, client.Create(fmt.Sprint(branch, ".", i), 1), client.Op(session.OpOf(record)))
		}
		if _, err := cluster.Client().Run(t.Context(), client.Whole{Ops: ops}); err != nil {
			t.Fatal(err)
		}
	}
	return cluster.Client()
}

func TestAWalkGivesEachEntryOfItsSnapshotOnce(t *testing.T) {
	c, ctx := filled(t, "A", "A-1"), t.Context() // the keys of A-1 sort before those of A
	entries := map[Table][]string{}
	err := ViewOnce(ctx, c, func(s *Snapshot) error {
		return s.EachPage(ctx, []Table{Keys, IdempotencyRecords}, func(page *Page) error {
			for _, e := range page.Entries {
				entries[page.Table] = append(entries[page.Table], e.Key)
			}
			_, err := c.Run(ctx, client.Whole{Ops: []client.Op{client.Deposit("A.later", 1)}})
			return err
		})
	})
	if err != nil {
		t.Fatal(err)
	}
	if !slices.IsSorted(entries[Keys]) {
		t.Error("the keys are out of order")
	}
	for _, table := range []Table{Keys, IdempotencyRecords} {
		all := entries[table]
		if distinct := slices.Compact(slices.Sorted(slices.Values(all))); len(all) != 2*perTable || len(distinct) != len(all) {
			t.Errorf("%s gave %d entries, %d of them distinct, want %d", bus.Verb(table), len(all), len(distinct), 2*perTable)
		}
	}
}

func TestAWalkStopsAtTheFirstError(t *testing.T) {
	failure, pages := errors.New("the disk is full"), 0
	err := View(t.Context(), filled(t, "A", "B"), func(s *Snapshot) error {
		return s.EachPage(t.Context(), []Table{Keys}, func(*Page) error {
			pages++
			return failure
		})
	})
	if !errors.Is(err, failure) || pages != 1 {
		t.Errorf("%v, after %d pages", err, pages)
	}
}
