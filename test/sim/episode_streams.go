package sim

import (
	"cmp"
	"encoding/json"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/tools/history"
)

// The episodes about events, changes, and what a backup or a restore does with them.

// publish commits events on the branch.
func (e *episode) publish(payloads ...string) {
	ops := []bus.Op{e.op(bus.Lookup, "none", 0)}
	for _, payload := range payloads {
		ops = append(ops, bus.Op{Verb: bus.Publish, Name: "episode", Text: "\n" + payload})
	}
	e.commit(ops...)
}

// stored returns the messages that have ever been stored of an event.
func (e *episode) stored(payload string) []Stored {
	return slices.DeleteFunc(slices.Clone(e.Disk.Shared[node.Events].Ever), func(m Stored) bool { return string(m.Data) != payload })
}

func (e *episode) awaitEvent(payload string) {
	e.await("the event "+payload+" is stored", func() bool { return len(e.stored(payload)) > 0 })
}

// storedChanges returns all that the stream has had of the branch. A change that it has dropped may have come again.
func (e *episode) storedChanges() (feed []changes.Change) {
	all, err := e.Disk.Changes(e.branch)
	for _, c := range all {
		again := len(feed) > 0 && c.Seq <= feed[len(feed)-1].Seq && slices.ContainsFunc(feed, func(old changes.Change) bool { return reflect.DeepEqual(old, c) })
		if !again || c.Seq > e.dropped {
			feed = append(feed, c)
		}
	}
	if err != nil {
		e.Failf("the changes of %s: %w", e.branch, err)
	}
	return feed
}

// awaitChange returns a key's last change, once it has one that is stored. No number may have been used twice by then.
func (e *episode) awaitChange(name string) (last changes.Change) {
	e.await("the change of "+name+" is stored", func() bool {
		feed := e.storedChanges()
		if e.forked {
			slices.SortStableFunc(feed, func(a, b changes.Change) int { return cmp.Compare(a.Seq, b.Seq) })
		}
		if err := history.CheckNumbers(feed); err != nil {
			e.Failf("the changes of %s: %w", e.branch, err)
		}
		for _, c := range feed {
			if c.Key == e.branch+"."+name {
				last = c
			}
		}
		return last.Seq != 0
	})
	return last
}

// backUp lists the idempotency keys and the unsent events in short pages. Each must come once.
func (e *episode) backUp() {
	e.Disk.Shared[node.Events].MuteUntil = e.now + settleTime
	var payloads []string
	for i := range 3 {
		name := "backup" + strconv.Itoa(i)
		e.commit(once.At(e.branch, name, "", []bus.Op{e.op(bus.Deposit, name, 1)})...)
		e.publish(name+"a", name+"b")
		payloads = append(payloads, name+"a", name+"b")
	}
	t := e.client.Begin(0)
	t.ReadSnapshot(true)
	list := func(verb bus.Verb) (rows []bus.Row) {
		for op := e.op(verb, "", 1+e.Rand.Int64N(3)); e.err == nil; {
			t.Submit(bus.EndOpen, op)
			if e.RunUntil(settleTime, func() bool { return !t.Busy() }); t.Busy() || t.Ended() {
				e.Failf("a backup fails: %s", t)
				break
			}
			page := t.Values[len(t.Values)-1]
			if rows, op.Text = append(rows, page.Rows...), page.Text; page.Kind == bus.LastPage {
				break
			}
		}
		return rows
	}
	keys, names := list(bus.ScanOnce), map[string]bool{}
	for _, row := range keys {
		names[row.Name] = true
	}
	if want := e.owner().Report(false).IdempotencyKeys; len(names) != len(keys) || len(keys) != want && e.lifetime == 0 {
		e.Failf("a backup lists %d of %d idempotency keys, in %d rows", len(names), want, len(keys))
	}
	var unsent []string
	for _, row := range list(bus.ScanEvents) {
		_, payload, _ := safe.CutEvent(row.Text)
		unsent = append(unsent, payload)
	}
	if e.durable && !slices.Equal(unsent, payloads) {
		e.Failf("a backup lists the events %v, and not %v", unsent, payloads)
	}
}

// keepSentEvent restores an event that the stream still knows. It must not be stored again, nor hold up the next.
func (e *episode) keepSentEvent() {
	e.Disk.Shared[node.Events].Window = time.Hour
	e.publish("sent")
	if e.awaitEvent("sent"); e.err != nil {
		return
	}
	header := e.stored("sent")[0].Header
	e.commit(bus.Op{
		Verb: bus.KeepEvent, Branch: e.branch, Name: "episode",
		Text: safe.IDHeader + ": " + header.Get(safe.IDHeader) + "\n" + safe.TxnHeader + ": " + header.Get(safe.TxnHeader) + "\n\nsent",
	})
	e.publish("next")
	if e.awaitEvent("next"); len(e.stored("sent")) != 1 {
		e.Failf("an event is stored again within its stream's window")
	}
}

// loseEvents has the stream lose the messages that would tell whether a put has landed. No event may be left out for that.
func (e *episode) loseEvents() {
	s := &e.Disk.Shared[node.Events]
	s.Window, s.Deaf = 0, time.Nanosecond
	e.publish("first", "second", "third")
	e.RunUntil(settleTime, func() bool { return len(e.stored("first")) > 0 })
	if s.Purge(); e.Chance(0.5) {
		s.Intrude(subjects.Event("stray"))
	}
	e.awaitEvent("third")
	e.awaitEvent("second")
}

// lagEvents has the stream lose a put's answer, and then seem to lack its last messages for longer than the branch doubts that.
// The event must still be stored only once.
func (e *episode) lagEvents() {
	e.publish("first", "second")
	e.awaitEvent("second")
	s := &e.Disk.Shared[node.Events]
	s.Window, s.Deaf = 0, 3*time.Second
	e.publish("third", "fourth")
	e.RunFor(2 * time.Second)
	e.Disk.Timeout = 0.4
	if e.awaitEvent("fourth"); len(e.stored("third")) != 1 {
		e.Failf("an event is stored %d times, by a stream that has only lagged", len(e.stored("third")))
	}
}

// loseChanges deletes the stream of changes. The branch must say so, and then go on in the new one.
func (e *episode) loseChanges() {
	e.commit(e.op(bus.Deposit, "before", 1))
	e.awaitChange("before")
	e.RunFor(time.Second)
	e.Disk.Shared[node.Changes].Delete()
	warns := func() bool {
		return strings.Contains(strings.Join(e.owner().Report(false).Warnings, "\n"), "seems to have lost")
	}
	e.await("it warns of the loss", warns)
	e.await("it accepts the loss", func() bool { return !warns() })
	e.commit(e.op(bus.Deposit, "after", 1))
	e.awaitChange("after")
}

// shrinkMessages lowers the stream's limit under a change that has committed. It must wait, and be stored whole once there is room.
func (e *episode) shrinkMessages() {
	s := &e.Disk.Shared[node.Changes]
	s.MaxBytes = 0
	e.restartBranch() // so that it has the limit
	e.commit(e.op(bus.Deposit, "before", 1))
	e.awaitChange("before")
	s.MaxBytes = 1100
	long := bus.Op{Verb: bus.Set, Branch: e.branch, Name: "long", Text: strings.Repeat("x", 2000)}
	e.commit(long)
	e.await("it names the trouble", func() bool {
		return strings.Contains(strings.Join(e.owner().Report(false).Problems, "\n"), "leaves room for")
	})
	if t := e.runNow(e.client, []bus.Op{long}, bus.EndCommit, settleTime); t.Standing != bus.Aborted || t.Failure.Cause != bus.TooLarge {
		e.Failf("a change that cannot be stored is not refused: %s", t)
	}
	s.MaxBytes = 0
	e.awaitChange("long")
	feed, _ := e.Disk.Changes(e.branch) // awaitChange has checked it
	e.RunFor(time.Second)
	e.owner().port.Resize(bus.MinPayload)
	request := `{"from":"` + strconv.FormatUint(feed[len(feed)-1].Seq, 10) + `"}`
	e.expect("a watcher behind a narrower NATS", e.ask(subjects.Watch(e.branch), request), "max_payload")
}

// watchFromAnywhere watches from now on and from the oldest change, with values that JSON must spell in another way.
func (e *episode) watchFromAnywhere() {
	watch := func(request string) (answer changes.Answer) {
		if text := e.ask(subjects.Watch(e.branch), request); e.err == nil && json.Unmarshal([]byte(text), &answer) != nil {
			e.Failf("a watcher is answered with %q", text)
		}
		return answer
	}
	owner := e.owner()
	from, texts := watch(`{}`).Next, []string{"\x01", "\xff"}
	for i, text := range texts {
		e.commit(bus.Op{Verb: bus.Set, Branch: e.branch, Name: "odd" + strconv.Itoa(i), Text: text})
	}
	var got []string
	e.await("a watcher gets both", func() bool {
		answer := watch(`{"prefix":"odd","from":"` + strconv.FormatUint(from, 10) + `"}`)
		for _, c := range answer.Changes {
			got = append(got, string(c.Data()))
		}
		from = answer.Next
		return len(got) >= len(texts)
	})
	if !slices.Equal(got, texts) {
		e.Failf("a watcher gets %q", got)
	}
	if !e.durable {
		return
	}
	e.Disk.Shared[node.Changes].Purge()
	if answer := watch(`{"from":"0"}`); answer.Error != nil || answer.Next > from {
		e.Failf("a watcher of all that is kept gets %+v", answer)
	}
	e.Disk.Outage(owner.Host, 10*time.Second)
	e.caller.Ask(subjects.Ops(e.branch), "t GET none", func(string) {})
	e.RunFor(2500 * time.Millisecond)
	if answer := watch(`{}`); answer.Error == nil || answer.Error.Code != changes.Unavailable {
		e.Failf("an owner that cannot prove it tells a watcher %+v", answer)
	}
}
