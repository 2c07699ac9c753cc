package backup

import (
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/walk"
)

func TestATransactionsEventsStayInOneBlockAcrossPages(t *testing.T) {
	page := func(more bool) *walk.Page {
		e := client.Entry{Key: "A.paid", Value: client.Value{Kind: client.Text, Data: []byte("Nats-Msg-Id: tx1@c.1\n\n")}}
		return &walk.Page{Branch: "A", Table: walk.UnsentEvents, Entries: []client.Entry{e}, More: more}
	}
	var blocks blockMaker
	first, last := blocks.next(page(true)), blocks.next(page(false))
	if len(first.records) != 0 || len(last.records) != 2 {
		t.Errorf("the blocks have %d and %d events, want both in the last", len(first.records), len(last.records))
	}
}
