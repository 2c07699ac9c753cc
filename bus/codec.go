package bus

import "github.com/txbus/txbus/internal/pack"

// A message is a msgpack map from these numbers to its fields, with zero fields left out. A reader
// skips numbers that it does not know, so a later version may add some.
const (
	fieldKind = iota
	fieldEnd
	fieldStanding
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
	fieldPins
	fieldFailure
	fieldProgress
	fieldNodes
	fieldQueues
	fieldEdges
	fieldRetries
	fieldMaxPayload
	fieldReadOnly
	fieldCut
	fieldVotes
	fieldCuts
	fieldRevision
	fieldWhole
	fieldResult
	fieldHistory
	fieldAnnex
	fieldHeir
	fieldStage
	fieldPatience
	fieldSpent
	fieldCount
)

func (m *Message) present() [fieldCount]bool {
	return [fieldCount]bool{
		fieldKind:       true,
		fieldEnd:        m.End != 0,
		fieldStanding:   m.Standing != 0,
		fieldRetry:      m.Retry,
		fieldTxn:        m.Txn != TxnID{},
		fieldRef:        m.Ref != Ref{},
		fieldAbout:      m.About != Ref{},
		fieldAge:        m.Age != 0,
		fieldSeq:        m.Seq != 0,
		fieldDone:       m.Done != 0,
		fieldView:       m.View != 0,
		fieldOps:        len(m.Ops) > 0,
		fieldValues:     len(m.Values) > 0,
		fieldPins:       len(m.Pins) > 0,
		fieldFailure:    m.Failure != nil,
		fieldProgress:   m.Progress != nil,
		fieldNodes:      len(m.Nodes) > 0,
		fieldQueues:     len(m.Queues) > 0,
		fieldEdges:      len(m.Edges) > 0,
		fieldRetries:    m.Retries != 0,
		fieldMaxPayload: m.MaxPayload != 0,
		fieldReadOnly:   m.ReadOnly,
		fieldCut:        m.Cut != 0,
		fieldVotes:      len(m.Votes) > 0,
		fieldCuts:       m.Cuts != nil,
		fieldRevision:   m.Revision != 0,
		fieldWhole:      m.Whole,
		fieldResult:     m.Result != "",
		fieldHistory:    m.History,
		fieldAnnex:      m.Annex != nil,
		fieldHeir:       m.Heir != 0,
		fieldStage:      m.Stage != 0,
		fieldPatience:   m.Patience != 0,
		fieldSpent:      m.Spent != Spent{},
	}
}

func writeMessage(w *pack.Writer, m *Message) {
	present, count := m.present(), 0
	for _, is := range present {
		if is {
			count++
		}
	}
	w.Map(count)
	for field, is := range present {
		if is {
			w.Uint(uint64(field))
			writeField(w, m, field)
		}
	}
}

func writeField(w *pack.Writer, m *Message, field int) {
	switch field {
	case fieldKind:
		w.Byte(uint8(m.Kind))
	case fieldEnd:
		w.Byte(uint8(m.End))
	case fieldStanding:
		w.Byte(uint8(m.Standing))
	case fieldRetry:
		w.Bool(m.Retry)
	case fieldTxn:
		writeTxn(w, m.Txn)
	case fieldRef:
		writePair(w, m.Ref.Session, m.Ref.N)
	case fieldAbout:
		writePair(w, m.About.Session, m.About.N)
	case fieldAge:
		w.Int(m.Age)
	case fieldSeq:
		w.Uint(m.Seq)
	case fieldDone:
		w.Uint(m.Done)
	case fieldView:
		w.Uint(m.View)
	case fieldOps:
		pack.Each(w, m.Ops, writeOp)
	case fieldValues:
		pack.Each(w, m.Values, writeValue)
	case fieldPins:
		pack.Each(w, m.Pins, writePin)
	case fieldFailure:
		writeFailure(w, m.Failure)
	case fieldProgress:
		writeProgress(w, m.Progress)
	case fieldNodes:
		pack.Each(w, m.Nodes, writeNode)
	case fieldQueues:
		pack.Each(w, m.Queues, writeQueue)
	case fieldEdges:
		pack.Each(w, m.Edges, writeEdge)
	case fieldRetries:
		w.Uint(m.Retries)
	case fieldMaxPayload:
		w.Uint(m.MaxPayload)
	default:
		writeRareField(w, m, field)
	}
}

func writeRareField(w *pack.Writer, m *Message, field int) {
	switch field {
	case fieldReadOnly:
		w.Bool(m.ReadOnly)
	case fieldCut:
		w.Uint(m.Cut)
	case fieldVotes:
		pack.Each(w, m.Votes, writeVote)
	case fieldCuts:
		writeProgress(w, m.Cuts)
	case fieldRevision:
		w.Uint(m.Revision)
	case fieldWhole:
		w.Bool(m.Whole)
	case fieldResult:
		w.Blob(m.Result)
	case fieldHistory:
		w.Bool(m.History)
	case fieldAnnex:
		writeAnnex(w, m.Annex)
	case fieldHeir:
		w.Uint(m.Heir)
	case fieldStage:
		w.Byte(uint8(m.Stage))
	case fieldPatience:
		w.Uint(m.Patience)
	case fieldSpent:
		writeSpent(w, m.Spent)
	}
}

func readMessage(r *pack.Reader, m *Message) {
	for n := r.Map(); n > 0 && r.Err() == nil; n-- {
		readField(r, m, r.Uint())
	}
}

func readField(r *pack.Reader, m *Message, field uint64) {
	switch field {
	case fieldKind:
		m.Kind = Kind(r.Byte())
	case fieldEnd:
		m.End = End(r.Byte())
	case fieldStanding:
		m.Standing = Standing(r.Byte())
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
		m.Ops = pack.List(r, readOp)
	case fieldValues:
		m.Values = pack.List(r, readValue)
	case fieldPins:
		m.Pins = pack.List(r, readPin)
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
	case fieldCut:
		m.Cut = r.Uint()
	case fieldVotes:
		m.Votes = pack.List(r, readVote)
	case fieldCuts:
		m.Cuts = readProgress(r)
	case fieldRevision:
		m.Revision = r.Uint()
	case fieldWhole:
		m.Whole = r.Bool()
	case fieldResult:
		m.Result = r.Text()
	case fieldHistory:
		m.History = r.Bool()
	case fieldAnnex:
		m.Annex = readAnnex(r)
	case fieldHeir:
		m.Heir = r.Uint()
	case fieldStage:
		m.Stage = Stage(r.Byte())
	case fieldPatience:
		m.Patience = r.Uint()
	case fieldSpent:
		m.Spent = readSpent(r)
	default:
		r.Skip(1)
	}
}
