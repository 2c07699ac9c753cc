package promises

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/embedded/host"
	"github.com/txbus/txbus/internal/testkit/transcript"
	"github.com/txbus/txbus/test/internal/harness"
)

// A conversation is a file of requests, each with its answer in JSON on the next line. Other lines are comments.
//
//	> SUBJECT PAYLOAD    a NATS request. A payload in quotes is plain text, and NEXT stands for the last answer's "next"
//	                     and T+2 for the second number of the run of changes in the last answer that had one
//	> TXBUS-EVENTS       the events that have been stored
//	> TXBUS-CHANGES A    the changes of a branch that have been stored
//
// To add to one, append requests and run with -update. That writes their answers, and any new fields of the others. It never
// accepts an answer that has lost or changed a field.

const forever = 100 * 365 * 24 * time.Hour

func TestConversation(t *testing.T) {
	t.Parallel()
	d := connect(t)
	d.serve("live", "A", "B", "C")
	d.converse("testdata/conversation.txt")
}

// deployment is durable branches that keep history, and a coordinator, on a NATS server of their own.
type deployment struct {
	*harness.Observer
	t     *testing.T
	url   string
	nodes int

	began time.Time
	txns  []string // the IDs that have been seen, in order
	next  string
	run   uint64 // the number before the first of the latest run of changes that has been seen
}

func connect(t *testing.T) *deployment {
	url := harness.StartNATS(t, 1, true, "").URL()
	return &deployment{Observer: harness.Observe(t, url, ""), t: t, url: url, began: time.Now()}
}

func (d *deployment) serve(label string, branches ...string) {
	cfg := host.Config{Coordinator: &coord.Config{Label: label}}
	for _, name := range branches {
		cfg.Branches = append(cfg.Branches, branch.Config{Name: name, NATSSync: branch.SyncAlways, History: forever})
	}
	nodes, err := host.Start(d.t.Context(), d.Conn, cfg)
	check(d.t, err)
	d.t.Cleanup(nodes.Stop)
	d.nodes = len(branches) + 1
	d.AwaitBranches(d.t, branches...)
}

func (d *deployment) converse(path string) {
	t := d.t
	data, err := os.ReadFile(path)
	check(t, err)
	lines := strings.Split(string(data), "\n")
	for i := 0; i < len(lines); i++ {
		request, isRequest := strings.CutPrefix(lines[i], "> ")
		if !isRequest {
			continue
		}
		answer := d.answer(request)
		if i+1 == len(lines) || !json.Valid([]byte(lines[i+1])) {
			lines = slices.Insert(lines, i+1, "null")
		}
		got, recorded := parse(t, answer), parse(t, lines[i+1])
		switch {
		case reflect.DeepEqual(got, recorded):
		case recorded != nil && !extends(got, recorded):
			t.Errorf("%s promises another answer to %s\nwant %s\ngot  %s", path, request, lines[i+1], answer)
		case transcript.Updating():
			lines[i+1] = answer
		default:
			t.Errorf("this would be a new promise; if it is meant, record it in %s with -update:\n%s\n%s", path, request, answer)
		}
	}
	if transcript.Updating() {
		check(t, os.WriteFile(path, []byte(strings.Join(lines, "\n")), 0o600))
	}
}

// extends reports whether got is what has been recorded, but for further fields in its objects.
func extends(got, recorded any) bool {
	switch recorded := recorded.(type) {
	case map[string]any:
		object, isObject := got.(map[string]any)
		for name, value := range recorded {
			if !extends(object[name], value) {
				return false
			}
		}
		return isObject
	case []any:
		list, isList := got.([]any)
		return isList && slices.EqualFunc(list, recorded, extends)
	}
	return got == recorded
}

func parse(t *testing.T, text string) (value any) {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	check(t, decoder.Decode(&value))
	return value
}

func (d *deployment) answer(request string) string {
	subject, payload, _ := strings.Cut(request, " ")
	if !strings.HasPrefix(subject, "coord.") {
		d.AwaitStored(d.t, d.nodes)
	}
	var answer any
	switch subject {
	case "TXBUS-EVENTS":
		answer = d.events()
	case "TXBUS-CHANGES":
		answer = d.changes(payload)
	default:
		answer = d.request(subject, payload)
	}
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	check(d.t, encoder.Encode(answer))
	return d.mask(strings.TrimSpace(out.String()))
}

func (d *deployment) request(subject, payload string) any {
	var text string
	isText := json.Unmarshal([]byte(payload), &text) == nil
	if !isText {
		text = inRun.ReplaceAllStringFunc(strings.ReplaceAll(payload, "NEXT", d.next), func(short string) string {
			n, err := strconv.ParseUint(short[len("T+"):], 10, 64)
			check(d.t, err)
			return fmt.Sprint(d.run + n)
		})
	}
	reply, err := d.Conn.Request(subject, []byte(text), harness.Patience)
	check(d.t, err)
	if isText {
		return strings.Split(strings.TrimSpace(string(reply.Data)), "\n")
	}
	if m := cursor.FindSubmatch(reply.Data); m != nil {
		d.next = string(m[1])
	}
	return json.RawMessage(reply.Data)
}

func (d *deployment) events() (all []map[string]any) {
	for _, msg := range d.Messages(d.t, "TXBUS-EVENTS") {
		all = append(all, map[string]any{"subject": msg.Subject(), "headers": withoutConditions(msg.Headers()), "data": string(msg.Data())})
	}
	return all
}

// withoutConditions drops the headers that only tell JetStream how to store a message.
func withoutConditions(header nats.Header) nats.Header {
	maps.DeleteFunc(header, func(name string, _ []string) bool {
		return strings.HasPrefix(name, "Nats-Expected-") || strings.HasPrefix(name, "Nats-Batch-")
	})
	return header
}

// changes joins the branch's messages, since timing decides how many changes each has.
func (d *deployment) changes(branch string) (all []json.RawMessage) {
	for _, msg := range d.Messages(d.t, "TXBUS-CHANGES") {
		var some []json.RawMessage
		check(d.t, json.Unmarshal(msg.Data(), &some))
		if msg.Subject() == "txbus.changes."+branch {
			all = append(all, some...)
		}
	}
	return all
}

var (
	cursor      = regexp.MustCompile(`"next":"(\d+-\d+)"`)
	opaque      = regexp.MustCompile(`"(message|at)":"(?:[^"\\]|\\.)+"`)
	backPointer = regexp.MustCompile(`"prev":"\d+",`) // only there if the change before is in another message
	number      = regexp.MustCompile(`\b\d{16}\b`)
	inRun       = regexp.MustCompile(`T\+\d+`)
	liveTxn     = regexp.MustCompile(`tx\d+@live-\w+`)
	timestamp   = regexp.MustCompile(`\d{4}-\d\d-\d\dT[\d:.]+Z`)
	timeLeft    = regexp.MustCompile(`"expires_in_ms":\d+`)
)

// mask replaces what differs between runs, or is no promise. The IDs and times that a fixture has stored stay.
func (d *deployment) mask(answer string) string {
	answer = cursor.ReplaceAllString(answer, `"next":"NEXT"`)
	answer = opaque.ReplaceAllString(answer, `"$1":"ANY"`)
	answer = backPointer.ReplaceAllString(answer, "")
	answer = number.ReplaceAllStringFunc(answer, func(text string) string {
		n, err := strconv.ParseUint(text, 10, 64)
		check(d.t, err)
		if time.UnixMicro(int64(n)).Before(d.began.Add(-time.Hour)) || n%1000 > 500 { // a fixture has it
			return text
		}
		d.run = n / 1000 * 1000
		return fmt.Sprint("T+", n-d.run)
	})
	answer = liveTxn.ReplaceAllStringFunc(answer, func(id string) string {
		if !slices.Contains(d.txns, id) {
			d.txns = append(d.txns, id)
		}
		return fmt.Sprint("TXN", slices.Index(d.txns, id)+1)
	})
	answer = timestamp.ReplaceAllStringFunc(answer, func(text string) string {
		at, err := time.Parse(time.RFC3339Nano, text)
		check(d.t, err)
		if at.Before(d.began.Add(-time.Hour)) {
			return text
		}
		return fmt.Sprintf("NOW+%.0fh", at.Sub(d.began).Abs().Hours())
	})
	return timeLeft.ReplaceAllStringFunc(answer, func(field string) string {
		name, digits, _ := strings.Cut(field, ":")
		left, err := time.ParseDuration(digits + "ms")
		check(d.t, err)
		return fmt.Sprint(name, ":", left.Round(time.Hour).Milliseconds())
	})
}
