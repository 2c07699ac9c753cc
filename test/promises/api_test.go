package promises

import (
	"encoding/hex"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/transcript"
	"github.com/txbus/txbus/test/internal/harness"
)

// keep fails if a recorded line is gone, which is a break, or if a line is not recorded yet.
func keep(t *testing.T, path string, lines []string) {
	t.Helper()
	data, _ := os.ReadFile(path) // without it, every line is new
	recorded := strings.FieldsFunc(string(data), func(r rune) bool { return r == '\n' })
	for _, line := range recorded {
		if !slices.Contains(lines, line) {
			t.Errorf("%s promises this, and it is gone or changed:\n%s", path, line)
		}
	}
	for _, line := range lines {
		if slices.Contains(recorded, line) {
			continue
		}
		if recorded = append(recorded, line); !transcript.Updating() {
			t.Errorf("this would be a new promise; if it is meant, record it in %s with -update:\n%s", path, line)
		}
	}
	if slices.Sort(recorded); transcript.Updating() {
		check(t, os.WriteFile(path, []byte(strings.Join(recorded, "\n")+"\n"), 0o600))
	}
}

func goList(t *testing.T, args ...string) string {
	t.Helper()
	out, err := harness.Go("list", args...).Output()
	check(t, err)
	return strings.TrimSpace(string(out))
}

const module = "github.com/txbus/txbus/"

func TestExportedAPI(t *testing.T) {
	load := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(goList(t, "-export", "-f", "{{.Export}}", path))
	})
	var lines []string
	for _, name := range []string{"branch", "bus", "client", "coord", "embedded"} {
		pkg, err := load.Import(module + name)
		check(t, err)
		for _, id := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(id); object.Exported() {
				lines = append(lines, describe(object)...)
			}
		}
	}
	// No other module can use what has an internal type in its signature.
	keep(t, "testdata/api.txt", slices.DeleteFunc(lines, func(line string) bool { return strings.Contains(line, "node.") }))
}

func describe(object types.Object) []string {
	short := (*types.Package).Name
	name := object.Pkg().Name() + "." + object.Name()
	named, isType := object.Type().(*types.Named)
	if c, ok := object.(*types.Const); ok {
		return []string{fmt.Sprint(name, " ", types.TypeString(c.Type(), short), " = ", c.Val())}
	} else if _, ok := object.(*types.TypeName); !ok || !isType {
		return []string{name + " " + types.TypeString(object.Type(), short)}
	}
	lines := []string{name + " " + types.TypeString(named.Underlying(), short)}
	if fields, ok := named.Underlying().(*types.Struct); ok {
		lines[0] = fmt.Sprint(name, " struct, comparable: ", types.Comparable(named))
		for field := range fields.Fields() {
			if field.Exported() {
				lines = append(lines, name+"."+field.Name()+" "+types.TypeString(field.Type(), short))
			}
		}
	}
	for method := range named.Methods() {
		if method.Exported() {
			lines = append(lines, name+"."+method.Name()+" "+types.TypeString(method.Type(), short))
		}
	}
	return lines
}

func TestLayers(t *testing.T) {
	for pkg, banned := range map[string]string{
		"client": "nats-server|kong|(?m:^golang.org/x/text)|" + module + "(branch|coord)", "cmd/client": "nats-server",
		"branch": "nats-server|" + module + "(client|coord)", "coord": "nats-server|" + module + "(client|branch)",
	} {
		if found := regexp.MustCompile(banned).FindString(goList(t, "-deps", module+pkg)); found != "" {
			t.Errorf("%s depends on %s", pkg, found)
		}
	}
}

func TestFlags(t *testing.T) {
	var lines []string
	record := func(command string, but []string) (help string, flags []string) {
		words := strings.Fields(command + " --help")
		help, lines = harness.Start(t, words[0], words[1:]...).Succeeds(), append(lines, command)
		for _, m := range regexp.MustCompile(`(?m)^ {2,6}(?:-\w, )?(--[\w\[\]-]+)`).FindAllStringSubmatch(help, -1) {
			if flags = append(flags, m[1]); !slices.Contains(but, m[1]) {
				lines = append(lines, command+" "+m[1])
			}
		}
		return help, flags
	}
	record("server", nil)
	record("client", nil)
	help, global := record("txbus", nil)
	for _, m := range regexp.MustCompile(`(?m)^  ([a-z]+)  `).FindAllStringSubmatch(help, -1) {
		record("txbus "+m[1], global)
	}
	keep(t, "testdata/flags.txt", lines)
}

// Each line is a header's text, and the frame in hexadecimal. So both the bytes that are sent and what they are read as
// must stay.
func TestWireFormat(t *testing.T) {
	id, ref, pin := bus.TxnID{Coord: "c-1", N: 42}, bus.Ref{Session: 1 << 60, N: 7}, bus.Pin{Branch: "A", Epoch: 2, Link: 3, Mark: 4}
	edge := bus.Edge{Waiter: id, Blocker: bus.TxnID{Coord: "c-2", N: 1}, Branch: "A", Name: "foo", Since: 5}
	party := bus.Party{Txn: id, Mode: bus.Escrow, Retry: true, Age: 6, Since: 5}
	var lines []string
	encoder := bus.NewEncoder("sender", bus.MinPayload, func(header []string, payload []byte) {
		lines = append(lines, strings.Join(header, " | ")+"\t"+hex.EncodeToString(payload))
	})
	for _, m := range []bus.Message{
		{Kind: bus.KindRequest, Ref: ref, Seq: 1, End: bus.EndCommit, View: 9, Age: 6, Ops: bus.WithOnce("k", []bus.Op{
			{Verb: bus.Deposit, Branch: "A", Name: "foo", Amount: 10}, {Verb: bus.Set, Branch: "B", Name: "t", Text: "\xff"},
			{Verb: bus.Get, Branch: "B", Name: "t", ForUpdate: true},
		})},
		{Kind: bus.KindExecute, Txn: id, Ref: ref, Retry: true, End: bus.EndPrepare, Pins: []bus.Pin{pin}},
		{Kind: bus.KindOutcome, Ref: ref, Standing: bus.Committed, Done: 2, Retries: 1, Values: []bus.Value{
			{Kind: bus.Account, Amount: -3}, {Kind: bus.Page, Rows: []bus.Row{{Name: "t", Kind: bus.Text, Text: "v"}}},
		}},
		{Kind: bus.KindWound, Txn: id, Failure: &bus.Failure{Cause: bus.Deadlock, Branch: "A", Name: "foo", Rival: edge.Blocker, Detail: "d", Cycle: []bus.Edge{edge}}},
		{Kind: bus.KindInquire, Ref: ref, About: bus.Ref{Session: 5, N: 1}, Txn: bus.TxnID{Coord: "c-1"}},
		{Kind: bus.KindPing, Progress: &bus.Progress{High: 9, Open: []bus.Span{{First: 2, Last: 4}}}},
		{Kind: bus.KindStatus, Nodes: []bus.Node{{Pin: pin, Role: bus.Owner, Policy: bus.Detect, Durable: true, Started: 6, Instance: 7, Rank: 8, Trouble: "t"}}},
		{Kind: bus.KindWaits, Queues: []bus.Queue{{Name: "foo", Holders: []bus.Party{party}, Waiters: []bus.Party{party}}}},
		{Kind: bus.KindConfirm, Edges: []bus.Edge{edge}},
		{Kind: bus.KindExecute, Txn: id, Whole: true, Result: "r", Ops: []bus.Op{
			{Verb: bus.Open, Name: "w", Amount: bus.NoFloor}, {Verb: bus.Hold, Name: "w", Amount: 3, Text: "h"}, {Verb: bus.Expire, Name: "h", Amount: 9e11},
		}},
		{Kind: bus.KindOutcome, Ref: ref, Standing: bus.Aborted, Failure: &bus.Failure{Cause: bus.Repeat, Rival: id, Result: "r"}, Values: []bus.Value{
			{Kind: bus.Account, Terms: bus.Terms{Floor: -5, Held: 3}},
			{Kind: bus.LastPage, Rows: []bus.Row{{Name: "h", Kind: bus.Held, Amount: 3, Text: "w", Terms: bus.Terms{Left: 7}}}},
		}},
		{Kind: bus.KindExecute, Txn: id, End: bus.EndPrepare, Annex: &bus.Annex{Memo: "m", Others: []string{"B.y"}}, Ops: []bus.Op{
			{Verb: bus.Publish, Name: "order.paid", Text: "H: v\n\n17"}, {Verb: bus.History, Name: "w", Amount: 20, Text: "9-4"},
		}},
		{Kind: bus.KindReply, Values: []bus.Value{
			{Kind: bus.Changes, Text: `{"entries":[]}`}, {Kind: bus.ChangePosition, Amount: 9, Rows: []bus.Row{{Amount: 11, Terms: bus.Terms{Held: 2}}}},
		}},
		{Kind: bus.KindStatus, Revision: 2, History: true},
		{Kind: bus.KindYield, Seq: 3},
		{Kind: bus.KindPresence, Heir: 0xab, Nodes: []bus.Node{{Pin: pin, Role: bus.Standby, Stage: bus.CaughtUp}}},
		{Kind: bus.KindView, Stage: bus.Moving, Patience: 12},
		{Kind: bus.KindResult, Txn: id, Standing: bus.Aborted, Failure: &bus.Failure{Cause: bus.Unavailable, Handover: true}, Spent: bus.Spent{Locks: 1, Log: 2, Earlier: 3}},
		{Kind: bus.KindReply, Values: []bus.Value{{Kind: bus.Text, Text: strings.Repeat("v", 800)}}},
	} {
		encoder.Add(&m)
		encoder.Flush()
	}
	keep(t, "testdata/wire.txt", lines)

	var decoder bus.Decoder
	for _, line := range lines {
		header, digits, _ := strings.Cut(line, "\t")
		payload, err := hex.DecodeString(digits)
		check(t, err)
		if frame, err := decoder.Decode(payload); !strings.Contains(header, "piece 1 of") && (err != nil || !strings.HasPrefix(header, frame.Messages[0].String())) {
			t.Errorf("%s is read as %v, %v", header, frame, err)
		}
	}
}
