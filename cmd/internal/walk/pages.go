package walk

import (
	"context"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/session"
)

// Table is one kind of state that each branch has. Its value is the verb that scans it.
type Table bus.Verb

// The tables.
const (
	// Keys is the accounts, text values and holds, in order of name.
	Keys = Table(bus.Scan)
	// IdempotencyRecords is what a branch keeps of the idempotency keys that have committed.
	IdempotencyRecords = Table(bus.ScanOnce)
	// UnsentEvents is the events that have committed, and are not in their stream yet.
	UnsentEvents = Table(bus.ScanEvents)
)

// Page is the next entries of one table of one branch. It may have none.
type Page struct {
	Branch  string
	Table   Table
	Entries []client.Entry
	// More tells that the table goes on in the next page.
	More bool
}

// Name returns an entry's key without its branch.
func (p *Page) Name(key string) string { return key[len(p.Branch)+1:] }

// EachPage gives take every page of the tables: all those of the first branch, in the order of the tables, and then those of the
// next. It stops at the first error.
func (s *Snapshot) EachPage(ctx context.Context, tables []Table, take func(*Page) error) error {
	for _, branch := range s.Branches {
		for _, table := range tables {
			if err := s.scan(ctx, branch, table, take); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Snapshot) scan(ctx context.Context, branch string, table Table, take func(*Page) error) error {
	for cursor, more := "", true; more; {
		op := bus.Op{Verb: bus.Verb(table), Branch: branch, Text: cursor, Limit: limits.ScanPage}
		values, err := s.Tx.Do(ctx, client.Op(session.OpOf(op)))
		if err != nil {
			return err
		}
		v := &values[0]
		page := &Page{Branch: branch, Table: table, Entries: v.Entries, More: v.More}
		// A scan of keys goes on after the last name. For the other tables the branch gives a cursor.
		if table != Keys {
			cursor = string(v.Data)
		} else if len(v.Entries) > 0 {
			cursor = page.Name(v.Entries[len(v.Entries)-1].Key)
		}
		more = v.More
		if err := take(page); err != nil {
			return err
		}
	}
	return nil
}
