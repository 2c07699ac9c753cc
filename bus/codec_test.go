package bus

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"
)

type packet struct {
	lines   []string
	payload []byte
}

func encode(maxPayload int, messages ...Message) (packets []packet) {
	e := NewEncoder("sender", maxPayload, func(lines []string, payload []byte) {
		packets = append(packets, packet{slices.Clone(lines), bytes.Clone(payload)})
	})
	for i := range messages {
		e.Add(&messages[i])
	}
	e.Flush()
	return packets
}

func (p *packet) size() int {
	return len("NATS/1.0\r\n\r\n") + len(p.lines)*len("Txbus: \r\n") + len(strings.Join(p.lines, "")) + len(p.payload)
}

// drawMessage fills every field at random, but for names, which must be valid.
func drawMessage(t *rapid.T) Message {
	m := rapid.Make[Message]().Draw(t, "message")
	name := func(s *string) { *s = rapid.SampledFrom([]string{"", "A", "c-k3x9q2m1"}).Draw(t, "name") }
	edges := func(list []Edge) {
		for i := range list {
			name(&list[i].Waiter.Coord)
			name(&list[i].Blocker.Coord)
			name(&list[i].Branch)
		}
	}
	m.Kind = max(m.Kind%40, 1)
	for i, op := range m.Ops { // a verb takes one number
		m.Ops[i] = Op{Verb: op.Verb, ForUpdate: op.ForUpdate, Branch: op.Branch, Name: op.Name, Text: op.Text}.WithNumber(op.Amount)
	}
	for i := range m.Votes {
		name(&m.Votes[i].Txn.Coord)
		name(&m.Votes[i].Token.Branch)
	}
	name(&m.Txn.Coord)
	edges(m.Edges)
	for i := range m.Ops {
		name(&m.Ops[i].Branch)
	}
	for i := range m.Tokens {
		name(&m.Tokens[i].Branch)
	}
	for i := range m.Nodes {
		name(&m.Nodes[i].Branch)
		name(&m.Nodes[i].Via)
	}
	for _, q := range m.Queues {
		for _, requests := range [][]LockRequest{q.Holders, q.Waiters} {
			for i := range requests {
				name(&requests[i].Txn.Coord)
			}
		}
	}
	if f := m.Failure; f != nil {
		name(&f.Branch)
		name(&f.Rival.Coord)
		edges(f.Cycle)
	}
	return m
}

func TestMessagesSurviveAnyPayloadLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sent := rapid.SliceOfN(rapid.Custom(drawMessage), 1, 7).Draw(t, "messages")
		maxPayload := rapid.SampledFrom([]int{MinPayload, 4096, 1 << 20}).Draw(t, "max_payload")
		var d Decoder
		var got []Message
		for _, p := range encode(maxPayload, sent...) {
			if p.size() > maxPayload || !IsFrame(p.payload) || strings.ContainsFunc(strings.Join(p.lines, ""), isControl) {
				t.Fatalf("a packet of %d bytes has the header %q", p.size(), p.lines)
			}
			if frame, err := d.Decode(p.payload); err == nil {
				got = append(got, frame.Messages...)
			} else if !errors.Is(err, ErrPiece) {
				t.Fatal(err)
			}
		}
		if diff := cmp.Diff(sent, got, cmpopts.EquateEmpty()); diff != "" {
			t.Fatal(diff)
		}
	})
}

func isControl(r rune) bool {
	return r != '\t' && (unicode.IsControl(r) || r == '\u2028' || r == '\u202e')
}

func deposit(n uint64) Message {
	return Message{Kind: KindExecute, Txn: TxnID{"c", n}, Ops: []Op{{Verb: Deposit, Name: "foo", Amount: 10}}}
}

func TestHeader(t *testing.T) {
	wound := Message{Kind: KindWound, Txn: TxnID{"c", 9}, Failure: &Failure{Cause: Wounded, Branch: "A", Name: "foo", Rival: TxnID{"c", 1}}}
	four := []Message{deposit(1), deposit(2), deposit(3), deposit(4)}
	for _, c := range []struct {
		messages []Message
		want     []string
	}{
		{four, []string{"tx1@c DEPOSIT foo 10", "tx2@c DEPOSIT foo 10", "tx3@c DEPOSIT foo 10", "tx4@c DEPOSIT foo 10"}},
		{append(four, deposit(5)), []string{"tx1@c DEPOSIT foo 10", "+4 more"}},
		{append(four, deposit(5), wound), []string{"tx1@c DEPOSIT foo 10", "tx9@c ABORT wounded by tx1@c on A.foo", "+4 more"}},
	} {
		if packets := encode(1<<20, c.messages...); len(packets) != 1 || !slices.Equal(packets[0].lines, c.want) {
			t.Errorf("got %d packets, the first with %q; want one with %q", len(packets), packets[0].lines, c.want)
		}
	}
}

func TestPiecesOfTwoTriesMakeOneFrame(t *testing.T) {
	m := Message{Kind: KindExecute, Ops: []Op{{Verb: Set, Name: "x", Text: strings.Repeat("0123456789", 1000)}}}
	pieces := encode(MinPayload, m)
	var d Decoder
	for _, p := range slices.Backward(pieces[1:]) {
		if _, err := d.Decode(p.payload); !errors.Is(err, ErrPiece) {
			t.Fatalf("got %v, with a piece missing", err)
		}
	}
	if frame, err := d.Decode(encode(MinPayload, m)[0].payload); err != nil || !cmp.Equal(frame.Messages[0], m) || d.held != 0 {
		t.Errorf("got %v, and %d bytes are still held", err, d.held)
	}
}

func TestPiecesThatNeverCompleteAreDropped(t *testing.T) {
	var d Decoder
	for i := range 1000 {
		m := Message{Kind: KindExecute, Ops: []Op{{Text: fmt.Sprint(i, strings.Repeat("x", 2000))}}}
		_, _ = d.Decode(encode(MinPayload, m)[0].payload)
	}
	if len(d.partials) != maxPartials.Usual || d.held > maxPartials.Usual*MinPayload {
		t.Errorf("it holds %d partial frames, of %d bytes", len(d.partials), d.held)
	}
}

var hostile = map[string]string{
	"a length exceeds":    "\x93\x02\xa1c\x91\x82\x00\x0b\x0b\xdd\x7f\xff\xff\xff",
	"unknown field 99":    "\x93\x02\xa1c\x91\x82\x00\x0b\x63" + strings.Repeat("\x91", 100) + "\x00",
	"overflows 64 bits":   "\x93\x02\xa1c\x91\x82\x00\x0b\x07\xcf\xff\xff\xff\xff\xff\xff\xff\xff",
	"-1 is negative":      "\x93\x02\xa1c\x91\x82\x00\x0b\x08\xff",
	"does not fit a byte": "\x93\x02\xa1c\x91\x81\x00\xcd\x01\x0b",
	"version 3":           "\x93\x03\xa1c\x90",
	`bad name "a b"`:      "\x93\x02\xa3a b\x91\x81\x00\x01",
	"3 fields where 2":    "\x93\x02\xa1c\x91\x82\x00\x0c\x04\x93\xa1c\x07\xc3",
	"has no kind":         "\x93\x02\xa1c\x91\x80",
	"after the end":       "\x93\x02\xa1c\x91\x81\x00\x01\x00",
	"unexpected EOF":      "\x93\x02\xa1c\x91\x81\x00",
	"piece 3 of 2":        "\x96\x02\xa1c\x00\x02\x02\xc4\x00",
	"their checksum":      "\x96\x02\xa1c\x00\x00\x01\xc4\x01x",
}

func TestHostileFramesAreRefused(t *testing.T) {
	for want, payload := range hostile {
		var d Decoder
		if _, err := d.Decode([]byte(payload)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// Every version must be able to tell every other, whatever else its frames hold.
func TestAVersionIsToldTheSameWayForGood(t *testing.T) {
	var d Decoder
	_, err := d.Decode([]byte("\x94\x07\xa1c\xc1 anything"))
	if other := new(VersionError); !errors.As(err, &other) || *other != (VersionError{Version: 7, From: "c"}) {
		t.Fatalf("got %v", err)
	}
	for answer, want := range map[string]uint64{
		"ERROR " + err.Error(): Version,
		"ERROR malformed frame: it has version 2, and this program reads version 1": 1,
		"ERROR malformed frame: it has 4 fields":                                    0,
	} {
		if got := RefusingVersion([]byte(answer)); got != want {
			t.Errorf("%q is taken for version %d", answer, got)
		}
	}
}

// allowedBytes is what decoding may allocate: a byte of input can stand for a struct, in a list that has grown by doubling.
func allowedBytes(payload []byte) uint64 { return 256<<10 + 400*uint64(len(payload)) }

// bytesToDecode measures that. The runtime counts the whole process, so an excess is measured again, and the least stands.
func bytesToDecode(payload []byte) uint64 {
	allocated := func() uint64 {
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return stats.TotalAlloc
	}
	least := uint64(math.MaxUint64)
	for try := 0; try < 3 && least > allowedBytes(payload); try++ {
		start := allocated()
		_, _ = new(Decoder).Decode(payload)
		least = min(least, allocated()-start)
	}
	return least
}

func FuzzFrame(f *testing.F) {
	for _, payload := range hostile {
		f.Add([]byte(payload))
	}
	for seed := range 20 {
		f.Add(encode(1<<20, rapid.Custom(drawMessage).Example(seed))[0].payload)
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		if used := bytesToDecode(payload); used > allowedBytes(payload) {
			t.Fatalf("%d bytes of input made it allocate %d", len(payload), used)
		}
		frame, err := new(Decoder).Decode(payload)
		if err != nil {
			return
		}
		for _, m := range frame.Messages {
			again, err := new(Decoder).Decode(encode(64<<20, m)[0].payload)
			if err != nil || !cmp.Equal(m, again.Messages[0]) || strings.ContainsFunc(m.String()+m.Content(), isControl) {
				t.Fatalf("%q does not survive a round trip, or is not safe text: %v", m.String(), err)
			}
		}
	})
}
