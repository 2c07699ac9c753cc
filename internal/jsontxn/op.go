package jsontxn

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/script"
)

// shape is the fields of one op, which follow from its row in the table of verbs.
type shape struct {
	verb               bus.Verb
	required, optional fieldSet
	oneOf              fieldSet
}

func (s *shape) allowed() fieldSet { return s.required | s.optional | s.oneOf }

var (
	opFields     = setOf(fieldCount) - setOf(fieldOp) // all from fieldOp on
	valueFields  = setOf(fieldText, fieldBase64)
	targetFields = map[bus.Target]field{bus.TargetKey: fieldKey, bus.TargetPrefix: fieldPrefix, bus.TargetSubject: fieldSubject, bus.TargetFeed: fieldBranch}

	argumentShapes = map[bus.Argument]shape{
		bus.ArgAmount:   {required: setOf(fieldAmount)},
		bus.ArgBalance:  {required: setOf(fieldBalance)},
		bus.ArgText:     {oneOf: valueFields},
		bus.ArgExpected: {oneOf: valueFields | setOf(fieldBalance, fieldHeld)},
		bus.ArgFloor:    {optional: setOf(fieldFloor)},
		bus.ArgAmountAs: {required: setOf(fieldAmount, fieldAs)},
		bus.ArgTTL:      {required: setOf(fieldAfter)},
		bus.ArgEvent:    {oneOf: valueFields, optional: setOf(fieldHeaders)},
		bus.ArgPaging:   {optional: setOf(fieldLimit, fieldBefore)},
	}
)

var shapes = func() map[string]*shape {
	byName := map[string]*shape{}
	for _, v := range bus.Verbs() {
		spec := v.Spec()
		if spec.JSON == "" {
			continue
		}
		s := argumentShapes[spec.Argument]
		s.verb = v
		s.required |= setOf(fieldOp, targetFields[spec.Target])
		if spec.Result == bus.ResultPage {
			s.optional |= setOf(fieldAfter, fieldLimit, fieldReverse)
		}
		if spec.Lock == bus.LockShared {
			s.optional |= setOf(fieldForUpdate)
		}
		byName[spec.JSON] = &s
	}
	return byName
}()

var opNames = strings.Join(slices.Sorted(maps.Keys(shapes)), ", ")

// parsedOp collects an operation's fields, which may come in any order. JSON fields that no op has together share a member here.
type parsedOp struct {
	shape              *shape
	fields             fieldSet
	target, text       string
	number             int64
	headers            string
	reverse, forUpdate bool
}

func (r *Reader) readOp() bus.Op {
	var g parsedOp
	o := object{of: "an operation", allowed: opFields, known: opFields}
	r.open('{', o.of)
	for f := r.field(&o); f != noField; f = r.field(&o) {
		r.readField(&g, f)
		if f == fieldOp && g.shape != nil {
			o.allowed, o.of = g.shape.allowed(), g.shape.verb.Spec().JSON
		}
	}
	g.fields = o.given
	if r.err != nil {
		return bus.Op{}
	}
	op, err := g.op()
	if err != nil {
		r.fail(err)
	}
	return op
}

func (r *Reader) readField(g *parsedOp, f field) {
	switch f {
	case fieldOp:
		name := r.content(f)
		g.shape = shapes[string(name)]
		if g.shape == nil {
			r.fail(fmt.Errorf("unknown op %s: there are %s", safe.Brief(string(name)), opNames))
		}
	case fieldKey, fieldPrefix, fieldSubject, fieldBranch:
		g.target = r.text(f)
	case fieldText, fieldAs, fieldAfter:
		g.text = r.text(f)
	case fieldBase64:
		g.text = r.base64(f)
	case fieldBefore:
		g.text = string(r.numeral(f))
	case fieldAmount, fieldBalance, fieldHeld, fieldLimit, fieldFloor:
		if text := r.numeral(f); f == fieldFloor && string(text) == noFloor {
			g.number = bus.NoFloor
		} else {
			g.number = r.integer(f, text)
		}
	case fieldReverse:
		g.reverse = r.boolean(f)
	case fieldForUpdate:
		g.forUpdate = r.boolean(f)
	case fieldHeaders:
		g.headers = r.readHeaders()
	default:
	}
}

const noFloor = "none"

// op builds the operation. The caller must still run bus.Op.Check.
func (g *parsedOp) op() (bus.Op, error) {
	if err := g.checkFields(); err != nil {
		return bus.Op{}, err
	}
	op := bus.Op{Verb: g.shape.verb, Text: g.text, ForUpdate: g.forUpdate}.WithNumber(g.number)
	if g.reverse {
		op.Verb = bus.ScanReverse
	}
	if g.fields.has(fieldLimit) && g.number < 0 {
		return op, fmt.Errorf("bad limit %d: it must not be negative", g.number)
	}
	if err := script.SetTarget(&op, g.target); err != nil {
		return op, err
	}
	var err error
	switch spec := op.Verb.Spec(); {
	case spec.Argument == bus.ArgAmountAs:
		op.Text, err = script.HoldName(op.Branch, g.text)
	case spec.Argument == bus.ArgTTL:
		op.Text = ""
		op.TTL, err = script.ParseDuration(g.text)
	case spec.Argument == bus.ArgEvent:
		op.Text = g.headers + "\n" + g.text
	case spec.Argument == bus.ArgPaging:
		_, err = changes.ParseCursor(g.text)
	case spec.Argument == bus.ArgExpected && g.fields.has(fieldBalance):
		op.Kind, op.Text = bus.Account, strconv.FormatInt(g.number, 10)
	case spec.Argument == bus.ArgExpected && g.fields.has(fieldHeld):
		op.Kind, op.Text = bus.Held, strconv.FormatInt(g.number, 10)
	case spec.Argument == bus.ArgExpected:
		op.Kind = bus.Text
	case spec.Result == bus.ResultPage:
		op.Text, err = limits.ScanStart(op.Branch, g.text)
	}
	return op, err
}

func (g *parsedOp) checkFields() error {
	s := g.shape
	if s == nil {
		return errors.New(`an operation needs "op", such as "op": "deposit"`)
	}
	name, allowed := s.verb.Spec().JSON, s.allowed()
	switch {
	case g.fields&^allowed != 0:
		return noSuchField(name, fieldNames[(g.fields&^allowed).first()], allowed)
	case s.required&^g.fields != 0:
		return fmt.Errorf("%s needs %s", name, s.required&^g.fields)
	case s.oneOf != 0 && (g.fields&s.oneOf).len() != 1:
		return fmt.Errorf("%s needs exactly one of %s", name, s.oneOf)
	}
	return nil
}
