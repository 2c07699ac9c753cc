package frames

import (
	"bytes"
	"math"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/sim"
)

const (
	// A plan is a list of forgeries, of forgeryBytes each: when, from what, how it arrives, and its edits.
	editBytes    = 4
	forgeryBytes = 3 + 4*editBytes
	maxForgeries = 24
	donorFrames  = 8
)

// delays are from the sending of the true frame. Only the first brings a forgery in ahead of it.
var delays = [...]time.Duration{0, 150 * time.Microsecond, time.Millisecond, 3 * time.Millisecond, 300 * time.Millisecond, 4 * time.Second}

var heartbeats = []bus.Kind{bus.KindBeat, bus.KindStatus, bus.KindPresence, bus.KindPing, bus.KindView}

// signedMessage is one message with its sender, which is all that a forgery can change.
type signedMessage struct {
	From string
	bus.Message
}

// forger copies messages that have been sent, edits their fields, and delivers them among the true ones.
type forger struct {
	world   *sim.World
	targets func(to *sim.Process, subject string) bool
	plan    []byte
	sent    [][]byte // every frame so far
	// aimed has the frames that went to a target, in two classes: those of transactions, and heartbeats. In one list, the heartbeats
	// would get most forgeries.
	aimed  [2][][]byte
	forged []bus.Kind
}

// intercept makes the forgeries that the plan has for this frame. It reports whether one of them takes its place.
func (f *forger) intercept(to *sim.Process, p *node.Packet) (drop bool) {
	if !bus.IsFrame(p.Data) {
		return false
	}
	f.sent = append(f.sent, p.Data)
	if !f.targets(to, p.Subject) {
		return false
	}
	class := 0
	if slices.Contains(heartbeats, decode(f.sent, 0).Kind) {
		class = 1
	}
	f.aimed[class] = append(f.aimed[class], p.Data)
	for forgery := range slices.Chunk(f.plan, forgeryBytes) {
		if len(forgery) < 3 || int(forgery[0])/192 != class || int(forgery[0])%32 != (len(f.aimed[class])-1)%32 {
			continue
		}
		source, manner := int(forgery[1]), int(forgery[2])
		var m *signedMessage
		switch {
		case source < 128:
			m = decode(f.aimed[class], source%4)
		case source < 224:
			m = decode(f.aimed[class], source-128)
		default:
			m = decode(f.sent, source-224)
		}
		for edit := range slices.Chunk(forgery[3:], editBytes) {
			if len(edit) == editBytes {
				f.edit(m, edit)
			}
		}
		f.deliver(to, p, m, delays[manner/4%len(delays)])
		drop = drop || manner%4 == 3
	}
	return drop
}

// decode picks a message, and decodes it anew so that it shares nothing. The choices 0 to 3 are in the last frame.
func decode(frames [][]byte, choice int) *signedMessage {
	var decoder bus.Decoder
	frame, err := decoder.Decode(frames[len(frames)-1-choice/4%len(frames)])
	if err != nil {
		return &signedMessage{}
	}
	return &signedMessage{frame.From, frame.Messages[choice%4%len(frame.Messages)]}
}

func (f *forger) deliver(to *sim.Process, beside *node.Packet, m *signedMessage, delay time.Duration) {
	f.forged = append(f.forged, m.Kind)
	encoder := bus.NewEncoder(m.From, f.world.MaxPayload, func(_ []string, payload []byte) {
		packet := &node.Packet{Subject: beside.Subject, Reply: beside.Reply, Data: bytes.Clone(payload)}
		f.world.After(delay, func() {
			if f.world.Now() < storyTime {
				f.world.Note(to.Name, "is sent a forgery from %s: %+v", m.From, m.Message)
				to.Forge(packet)
			}
		})
	})
	encoder.Add(&m.Message)
	encoder.Flush()
}

// edit changes one field. It may take the value from a field of the same type in another message, which is how a
// forgery comes by the names, fencing tokens and random numbers that get it past the first checks.
func (f *forger) edit(m *signedMessage, edit []byte) {
	all := fields(reflect.ValueOf(m).Elem(), nil)
	how, a, b := edit[1], int(edit[2]), int(edit[3])
	if how&4 != 0 {
		all = slices.DeleteFunc(all, reflect.Value.IsZero) // most of those mean nothing in this kind of message
	}
	if len(all) == 0 || how%4 == 0 {
		return
	}
	field := all[int(edit[0])%len(all)]
	if how%4 > 1 {
		change(field, a, b)
		return
	}
	for back := a; back < a+4*donorFrames; back += 4 {
		donors := slices.DeleteFunc(fields(reflect.ValueOf(decode(f.sent, back)).Elem(), nil), func(v reflect.Value) bool {
			return v.Type() != field.Type() || v.IsZero()
		})
		if len(donors) > 0 {
			field.Set(donors[b%len(donors)])
			return
		}
	}
}

// fields appends all that can be set within v.
func fields(v reflect.Value, all []reflect.Value) []reflect.Value {
	switch v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			all = fields(v.Field(i), append(all, v.Field(i)))
		}
	case reflect.Slice:
		for i := range v.Len() {
			all = fields(v.Index(i), append(all, v.Index(i)))
		}
	case reflect.Pointer:
		if !v.IsNil() {
			all = fields(v.Elem(), all)
		}
	default:
	}
	return all
}

// words has the stories' names, and those that a branch uses for its own locks.
var words = []string{"", "A", "B", "Z", "x", "y", "t", "k", "any", "(every key)", "ONCE k", "a.b\n\x1b", strings.Repeat("long", 80)}

// change gives a field a value that a and b pick: one near its own, or at a limit of its type.
func change(v reflect.Value, a, b int) {
	number := func(old uint64) uint64 {
		near := []uint64{0, old + 1, old - 1, uint64(b), uint64(b % 8), 1 << (b % 64), math.MaxInt64, math.MaxUint64}
		return near[a%len(near)]
	}
	switch v.Kind() {
	case reflect.Bool:
		v.SetBool(!v.Bool())
	case reflect.Uint8:
		v.SetUint(uint64(b % []int{4, 9, 34, 38}[a%4]))
	case reflect.Uint64:
		v.SetUint(number(v.Uint()))
	case reflect.Int64:
		v.SetInt(int64(number(uint64(v.Int()))))
	case reflect.String:
		v.SetString(words[a%len(words)])
	case reflect.Slice:
		switch n := v.Len(); {
		case n == 0:
			v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		case a%2 == 0:
			v.Set(reflect.Append(v, v.Index(b%n)))
		default:
			v.Set(reflect.AppendSlice(v.Slice(0, b%n), v.Slice(b%n+1, n)))
		}
	case reflect.Pointer:
		if v.IsNil() {
			v.Set(reflect.New(v.Type().Elem()))
			change(v.Elem().Field(0), a, b) // a failure's cause, or how far progress goes
		} else {
			v.SetZero()
		}
	default:
		v.SetZero()
	}
}
