package promises

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/txbus/txbus/internal/node"
)

const log2Fixture = "testdata/log-format-2.json"

// storedStream is a stream of the fixture, which has all of a deployment's: logs, register, events and changes.
type storedStream struct {
	Name, Subject string
	Messages      []node.Publication
}

// writeLog2Fixture tells what the fixture holds.
func TestLogOfFormat2Opens(t *testing.T) {
	t.Parallel()
	if isToBeWritten(log2Fixture) {
		writeLog2Fixture(t)
	}
	data, err := os.ReadFile(log2Fixture)
	check(t, err)
	var streams []storedStream
	check(t, json.Unmarshal(data, &streams))

	d := connect(t)
	js, err := jetstream.New(d.Conn)
	check(t, err)
	for _, s := range streams {
		cfg := jetstream.StreamConfig{Name: s.Name, Subjects: []string{s.Subject}, FirstSeq: s.Messages[0].Seq}
		if s.Name == "TXBUS-REGISTER" {
			cfg.MaxMsgsPerSubject = 1
		}
		_, err := js.CreateStream(t.Context(), cfg)
		check(t, err)
		for _, m := range s.Messages {
			_, err := js.PublishMsg(t.Context(), &nats.Msg{Subject: m.Subject, Header: m.Header, Data: m.Data})
			check(t, err)
		}
	}
	d.serve("live", "A", "B", "C")
	d.AwaitStored(t, d.nodes)
	d.converse("testdata/log-format-2.txt")
}

// What follows reads a log as docs/internals/log-format.md describes it, to see that a fixture has all of the format.

const (
	identityAt, bodyAt, checksumBytes = 30, 58, 4

	itemRecord, itemBegin, itemPart = 1, 2, 3
)

// census is the set of the things that some logs have.
type census map[string]bool

// lacks lists what format 2 has, and the logs have not. Action 4 is of format 1 alone.
func (c census) lacks() (missing []string) {
	wanted := []string{"commit with a clock", "vote with an extra"}
	for name, count := range map[string]int{"item": 4, "record": 10, "action": 9, "part of record 9:": 2, "part of record 10:": 6} {
		for n := range count {
			wanted = append(wanted, fmt.Sprint(name, " ", n+1))
		}
	}
	return slices.DeleteFunc(wanted, func(what string) bool { return c[what] || what == "action 4" })
}

// addLog counts only what a replay reads: in a trimmed log, nothing before the checkpoint.
func (c census) addLog(t *testing.T, entries []node.LogEntry) {
	var items []byte
	for _, e := range entries {
		items = append(items, e.Data[bodyAt:len(e.Data)-checksumBytes]...)
	}
	for replayed := entries[0].Seq == 1; len(items) > 0; {
		kind := items[0]
		size, n := binary.Uvarint(items[1:])
		item := items[1+n:][:size]
		items = items[1+n+len(item):]
		replayed = replayed || kind == itemBegin
		c[fmt.Sprint("item ", kind)] = true
		if replayed && (kind == itemRecord || kind == itemPart) {
			c.addRecord(t, item)
		}
	}
}

func (c census) addRecord(t *testing.T, data []byte) {
	var fields, changes []any
	check(t, msgpack.Unmarshal(data, &fields))
	kind := fmt.Sprint(fields[0])
	c["record "+kind] = true
	switch kind {
	case "1":
		changes, _ = fields[9].([]any)
		if len(fields) > 10 {
			c["vote with an extra"] = true
		}
	case "2":
		if len(fields) > 3 {
			c["commit with a clock"] = true
		}
	case "6", "8":
		changes, _ = fields[3].([]any)
	case "9", "10":
		var part []any
		check(t, msgpack.Unmarshal(fields[3].([]byte), &part))
		c[fmt.Sprint("part of record ", kind, ": ", part[0])] = true
	}
	for _, change := range changes {
		c[fmt.Sprint("action ", change.([]any)[2])] = true
	}
}
