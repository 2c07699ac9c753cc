package sim

import (
	"slices"
	"strconv"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/once"
)

// The episodes about what a backup lists, and about the events that a restore brings back.

// listForBackup lists the idempotency keys and the unsent events in short pages. Each must come once.
func listForBackup(f *fixture) {
	f.JetStream.Shared[node.Events].MuteUntil = f.now + settleTime
	var payloads []string
	for i := range 3 {
		name := "backup" + strconv.Itoa(i)
		f.commit(once.At(f.branch, name, "", []bus.Op{f.op(bus.Deposit, name, 1)})...)
		f.publish(name+"a", name+"b")
		payloads = append(payloads, name+"a", name+"b")
	}
	t := f.client.Begin(0)
	t.ReadSnapshot(true)
	list := func(verb bus.Verb) (rows []bus.Row) {
		for op := f.op(verb, "", 1+f.Rand.Int64N(3)); f.err == nil; {
			t.Submit(bus.EndOpen, op)
			f.RunUntil(settleTime, func() bool { return !t.Busy() })
			if t.Busy() || t.Ended() {
				f.Failf("a backup fails: %s", t)
				break
			}
			page := t.Values[len(t.Values)-1]
			rows = append(rows, page.Rows...)
			if page.Kind == bus.LastPage {
				break
			}
			op.Text = page.Text
		}
		return rows
	}
	keys, names := list(bus.ScanOnce), map[string]bool{}
	for _, row := range keys {
		names[row.Name] = true
	}
	if want := f.owner().Report(false).IdempotencyKeys; len(names) != len(keys) || len(keys) != want && f.settings.keyLifetime == 0 {
		f.Failf("a backup lists %d of %d idempotency keys, in %d rows", len(names), want, len(keys))
	}
	var unsent []string
	for _, row := range list(bus.ScanEvents) {
		_, payload, _ := safe.CutEvent(row.Text)
		unsent = append(unsent, payload)
	}
	if f.settings.durable && !slices.Equal(unsent, payloads) {
		f.Failf("a backup lists the events %v, and not %v", unsent, payloads)
	}
}

// restoreSentEvent restores an event whose ID is still in the stream's window for duplicates. It must not be stored again, nor hold up the next.
func restoreSentEvent(f *fixture) {
	f.JetStream.Shared[node.Events].Window = time.Hour
	f.publish("sent")
	f.awaitEvent("sent")
	if f.err != nil {
		return
	}
	header := f.storedEvents("sent")[0].Header
	f.commit(bus.Op{
		Verb: bus.KeepEvent, Branch: f.branch, Name: "episode",
		Text: safe.IDHeader + ": " + header.Get(safe.IDHeader) + "\n" + safe.TxnHeader + ": " + header.Get(safe.TxnHeader) + "\n\nsent",
	})
	f.publish("next")
	f.awaitEvent("next")
	if len(f.storedEvents("sent")) != 1 {
		f.Failf("an event is stored again within its stream's window")
	}
}
