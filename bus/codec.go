package bus

import (
	"fmt"

	"github.com/txbus/txbus/bus/pack"
)

// A message is a msgpack map from these numbers to its fields, with zero fields left out.
const (
	fieldKind = iota
	fieldEnd
	fieldState
	fieldRetry
	fieldTxn
	fieldRef
	fieldAbout
	fieldAge
	fieldSeq
	fieldDone
	fieldView
	fieldOps
	fieldValues
	fieldTokens
	fieldFailure
	fieldProgress
	fieldNodes
	fieldQueues
	fieldEdges
	fieldRetries
	fieldMaxPayload
	fieldReadOnly
	fieldSnapshot
	fieldVotes
	fieldSnapshots
	fieldOfVersion1 // sent only by protocol version 1, whose frames are decoded in order to refuse them
	fieldWhole
	fieldResult
	fieldHistory
	fieldMetadata
	fieldSuccessor
	fieldStage
	fieldPatience
	fieldSpent
)

// fields writes the pairs of a message. Its methods leave out a zero value.
type fields struct {
	w     *pack.Writer
	count int
}

// key begins a pair, and returns where to write its value.
func (f *fields) key(field byte) *pack.Writer {
	f.count++
	f.w.Key(field)
	return f.w
}

func (f *fields) number(field byte, n uint64) {
	if n != 0 {
		f.pair(field, n)
	}
}

func (f *fields) pair(field byte, n uint64) { f.key(field).Uint(n) }

func (f *fields) flag(field byte, is bool) {
	if is {
		f.key(field).Bool(true)
	}
}

func (f *fields) ref(field byte, ref Ref) {
	if ref != (Ref{}) {
		writePair(f.key(field), ref.Session, ref.N)
	}
}

func writeMessage(w *pack.Writer, m *Message) {
	f, at := fields{w: w}, w.BeginMap()
	f.pair(fieldKind, uint64(m.Kind))
	f.number(fieldEnd, uint64(m.End))
	f.number(fieldState, uint64(m.State))
	f.flag(fieldRetry, m.Retry)
	if m.Txn != (TxnID{}) {
		writeTxn(f.key(fieldTxn), m.Txn)
	}
	f.ref(fieldRef, m.Ref)
	f.ref(fieldAbout, m.About)
	if m.Age != 0 {
		f.key(fieldAge).Int(m.Age)
	}
	f.number(fieldSeq, m.Seq)
	f.number(fieldDone, m.Done)
	f.number(fieldView, m.View)
	if len(m.Ops) > 0 {
		pack.Each(f.key(fieldOps), m.Ops, writeOp)
	}
	if len(m.Values) > 0 {
		pack.Each(f.key(fieldValues), m.Values, writeValue)
	}
	if len(m.Tokens) > 0 {
		pack.Each(f.key(fieldTokens), m.Tokens, writeToken)
	}
	f.writeRare(m)
	w.EndMap(at, f.count)
}

// writeRare writes the fields that the messages of a plain transfer do not have.
func (f *fields) writeRare(m *Message) {
	if m.Failure != nil {
		writeFailure(f.key(fieldFailure), m.Failure)
	}
	if m.Progress != nil {
		writeProgress(f.key(fieldProgress), m.Progress)
	}
	if len(m.Nodes) > 0 {
		pack.Each(f.key(fieldNodes), m.Nodes, writeNode)
	}
	if len(m.Queues) > 0 {
		pack.Each(f.key(fieldQueues), m.Queues, writeQueue)
	}
	if len(m.Edges) > 0 {
		pack.Each(f.key(fieldEdges), m.Edges, writeEdge)
	}
	f.number(fieldRetries, m.Retries)
	f.number(fieldMaxPayload, m.MaxPayload)
	f.flag(fieldReadOnly, m.ReadOnly)
	f.number(fieldSnapshot, m.Snapshot)
	if len(m.Votes) > 0 {
		pack.Each(f.key(fieldVotes), m.Votes, writeVote)
	}
	if m.Snapshots != nil {
		writeProgress(f.key(fieldSnapshots), m.Snapshots)
	}
	f.flag(fieldWhole, m.Whole)
	if m.Result != "" {
		f.key(fieldResult).Blob(m.Result)
	}
	f.flag(fieldHistory, m.History)
	if m.Metadata != nil {
		writeMetadata(f.key(fieldMetadata), m.Metadata)
	}
	f.number(fieldSuccessor, m.Successor)
	f.number(fieldStage, uint64(m.Stage))
	f.number(fieldPatience, m.Patience)
	if m.Spent != (Spent{}) {
		writeSpent(f.key(fieldSpent), m.Spent)
	}
}

func readMessage(r *pack.Reader, m *Message, cache *tokenCache) {
	for n := r.Map(); n > 0 && r.Err() == nil; n-- {
		readField(r, m, r.Uint(), cache)
	}
}

func readField(r *pack.Reader, m *Message, field uint64, cache *tokenCache) {
	switch field {
	case fieldKind:
		m.Kind = Kind(r.Byte())
	case fieldEnd:
		m.End = End(r.Byte())
	case fieldState:
		m.State = TxnState(r.Byte())
	case fieldRetry:
		m.Retry = r.Bool()
	case fieldTxn:
		m.Txn = readTxn(r)
	case fieldRef:
		m.Ref.Session, m.Ref.N = readPair(r)
	case fieldAbout:
		m.About.Session, m.About.N = readPair(r)
	case fieldAge:
		m.Age = r.Int()
	case fieldSeq:
		m.Seq = r.Uint()
	case fieldDone:
		m.Done = r.Uint()
	case fieldView:
		m.View = r.Uint()
	case fieldOps:
		m.Ops = pack.ListInPlace(r, readOp)
	case fieldValues:
		m.Values = pack.List(r, readValue)
	case fieldTokens:
		m.Tokens = cache.read(r)
	case fieldFailure:
		m.Failure = readFailure(r)
	case fieldProgress:
		m.Progress = readProgress(r)
	case fieldNodes:
		m.Nodes = pack.List(r, readNode)
	case fieldQueues:
		m.Queues = pack.List(r, readQueue)
	case fieldEdges:
		m.Edges = pack.List(r, readEdge)
	case fieldRetries:
		m.Retries = r.Uint()
	case fieldMaxPayload:
		m.MaxPayload = r.Uint()
	default:
		readRareField(r, m, field)
	}
}

func readRareField(r *pack.Reader, m *Message, field uint64) {
	switch field {
	case fieldReadOnly:
		m.ReadOnly = r.Bool()
	case fieldSnapshot:
		m.Snapshot = r.Uint()
	case fieldVotes:
		m.Votes = pack.List(r, readVote)
	case fieldSnapshots:
		m.Snapshots = readProgress(r)
	case fieldOfVersion1:
		r.Uint()
	case fieldWhole:
		m.Whole = r.Bool()
	case fieldResult:
		m.Result = r.Text()
	case fieldHistory:
		m.History = r.Bool()
	case fieldMetadata:
		m.Metadata = readMetadata(r)
	case fieldSuccessor:
		m.Successor = r.Uint()
	case fieldStage:
		m.Stage = Stage(r.Byte())
	case fieldPatience:
		m.Patience = r.Uint()
	case fieldSpent:
		m.Spent = readSpent(r)
	default:
		r.Fail(fmt.Errorf("a message has the unknown field %d", field))
	}
}
