package bus

import (
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/safe"
)

// The parts of a message are msgpack arrays of their fields. Some leave out zero fields at their end. Go evaluates the
// calls in a composite literal from left to right, which the readers rely on.

func readName(r *pack.Reader) string { return r.Name(safe.Token) }

func writePair(w *pack.Writer, a, b uint64) {
	w.Array(2)
	w.Uint(a)
	w.Uint(b)
}

func readPair(r *pack.Reader) (a, b uint64) {
	r.Tuple(2, 0)
	return r.Uint(), r.Uint()
}

func writeTxn(w *pack.Writer, id TxnID) {
	w.Array(2)
	w.Text(id.Coord)
	w.Uint(id.N)
}

func readTxn(r *pack.Reader) TxnID {
	r.Tuple(2, 0)
	return TxnID{Coord: readName(r), N: r.Uint()}
}

func writeOp(w *pack.Writer, o *Op) {
	w.Array(6)
	w.Byte(uint8(o.Verb))
	w.Text(o.Branch)
	w.Text(o.Name)
	w.Int(o.Number())
	w.Blob(o.Text)
	w.Bool(o.ForUpdate)
}

func readOp(r *pack.Reader, o *Op) {
	r.Tuple(6, 0)
	o.Verb, o.Branch, o.Name = Verb(r.Byte()), readName(r), r.Text()
	o.setNumber(r.Int())
	o.Text, o.ForUpdate = r.Text(), r.Bool()
}

func writeValue(w *pack.Writer, v *Value) {
	fields := optional(5, v.Count)
	if v.Attributes != (Attributes{}) {
		fields = 6
	}
	w.Array(fields)
	w.Byte(uint8(v.Kind))
	w.Int(v.Amount)
	w.Blob(v.Text)
	pack.Each(w, v.Rows, writeRow)
	if fields > 4 {
		w.Uint(v.Count)
	}
	writeAttributes(w, v.Attributes)
}

func readValue(r *pack.Reader) Value {
	extra := r.Tuple(4, 2)
	v := Value{Kind: ValueKind(r.Byte()), Amount: r.Int(), Text: r.Text(), Rows: pack.List(r, readRow)}
	if extra > 0 {
		v.Count, v.Attributes = r.Uint(), readAttributes(r, extra-1)
	}
	return v
}

func writeRow(w *pack.Writer, row *Row) {
	w.Array(optional(5, row.Attributes))
	w.Text(row.Name)
	w.Byte(uint8(row.Kind))
	w.Int(row.Amount)
	w.Blob(row.Text)
	writeAttributes(w, row.Attributes)
}

func readRow(r *pack.Reader) Row {
	extra := r.Tuple(4, 1)
	return Row{Name: r.Text(), Kind: ValueKind(r.Byte()), Amount: r.Int(), Text: r.Text(), Attributes: readAttributes(r, extra)}
}

// writeAttributes writes a tuple's optional last field, which is left out if it is zero.
func writeAttributes(w *pack.Writer, t Attributes) {
	if t != (Attributes{}) {
		w.Array(3)
		w.Int(t.Floor)
		w.Int(t.Held)
		w.Int(t.ExpiresIn)
	}
}

// readAttributes reads a tuple's optional last field. Rest is how many fields the tuple has left.
func readAttributes(r *pack.Reader, rest int) Attributes {
	if rest == 0 {
		return Attributes{}
	}
	r.Tuple(3, 0)
	return Attributes{Floor: r.Int(), Held: r.Int(), ExpiresIn: r.Int()}
}

// optional returns the length of a tuple of so many fields, whose last field is left out if it is zero.
func optional[T comparable](fields int, last T) int {
	var zero T
	if last == zero {
		return fields - 1
	}
	return fields
}

func writeToken(w *pack.Writer, p *FencingToken) {
	w.Array(optional(5, p.Log))
	w.Text(p.Branch)
	w.Uint(p.Epoch)
	w.Uint(p.Link)
	w.Uint(p.LogIndex)
	if p.Log != 0 {
		w.Uint(p.Log)
	}
}

func readToken(r *pack.Reader) FencingToken {
	extra := r.Tuple(4, 1)
	p := FencingToken{Branch: readName(r), Epoch: r.Uint(), Link: r.Uint(), LogIndex: r.Uint()}
	if extra > 0 {
		p.Log = r.Uint()
	}
	return p
}

func writeVote(w *pack.Writer, v *Vote) {
	w.Array(4)
	writeTxn(w, v.Txn)
	w.Byte(uint8(v.State))
	writeToken(w, &v.Token)
	w.Int(v.PreparedFor)
}

func readVote(r *pack.Reader) Vote {
	r.Tuple(4, 0)
	return Vote{Txn: readTxn(r), State: TxnState(r.Byte()), Token: readToken(r), PreparedFor: r.Int()}
}

func writeFailure(w *pack.Writer, f *Failure) {
	fields := optional(7, f.Result)
	if f.Handover {
		fields = 8
	}
	w.Array(fields)
	w.Byte(uint8(f.Cause))
	w.Text(f.Branch)
	w.Text(f.Name)
	writeTxn(w, f.Rival)
	w.Text(f.Detail)
	pack.Each(w, f.Cycle, writeEdge)
	if fields > 6 {
		w.Blob(f.Result)
	}
	if f.Handover {
		w.Bool(true)
	}
}

func readFailure(r *pack.Reader) *Failure {
	extra := r.Tuple(6, 2)
	f := &Failure{Cause: Cause(r.Byte()), Branch: readName(r), Name: r.Text(), Rival: readTxn(r), Detail: r.Text(),
		Cycle: pack.List(r, readEdge)}
	if extra > 0 {
		f.Result = r.Text()
	}
	if extra > 1 {
		f.Handover = r.Bool()
	}
	return f
}

func writeProgress(w *pack.Writer, p *Progress) {
	w.Array(2)
	w.Uint(p.High)
	pack.Each(w, p.Open, func(w *pack.Writer, s *Span) { writePair(w, s.First, s.Last) })
}

func readProgress(r *pack.Reader) *Progress {
	r.Tuple(2, 0)
	return &Progress{High: r.Uint(), Open: pack.List(r, func(r *pack.Reader) (s Span) {
		s.First, s.Last = readPair(r)
		return s
	})}
}

func writeNode(w *pack.Writer, n *Node) {
	fields := optional(9, n.Via)
	if n.Stage != 0 {
		fields = 10
	}
	if n.Process != "" {
		fields = 11
	}
	w.Array(fields)
	writeToken(w, &n.FencingToken)
	w.Byte(uint8(n.Role))
	w.Byte(uint8(n.Policy))
	w.Bool(n.Durable)
	w.Int(n.Started)
	w.Uint(n.Instance)
	w.Uint(n.Rank)
	w.Text(n.Trouble)
	if fields > 8 {
		w.Text(n.Via)
	}
	if fields > 9 {
		w.Byte(uint8(n.Stage))
	}
	if fields > 10 {
		w.Text(n.Process)
	}
}

func readNode(r *pack.Reader) Node {
	extra := r.Tuple(8, 3)
	n := Node{FencingToken: readToken(r), Role: Role(r.Byte()), Policy: Policy(r.Byte()), Durable: r.Bool(), Started: r.Int(),
		Instance: r.Uint(), Rank: r.Uint(), Trouble: r.Text()}
	if extra > 0 {
		n.Via = readName(r)
	}
	if extra > 1 {
		n.Stage = Stage(r.Byte())
	}
	if extra > 2 {
		n.Process = r.Text()
	}
	return n
}

func writeQueue(w *pack.Writer, q *Queue) {
	w.Array(3)
	w.Text(q.Name)
	pack.Each(w, q.Holders, writeLockRequest)
	pack.Each(w, q.Waiters, writeLockRequest)
}

func readQueue(r *pack.Reader) Queue {
	r.Tuple(3, 0)
	return Queue{Name: r.Text(), Holders: pack.List(r, readLockRequest), Waiters: pack.List(r, readLockRequest)}
}

func writeLockRequest(w *pack.Writer, p *LockRequest) {
	w.Array(5)
	writeTxn(w, p.Txn)
	w.Byte(uint8(p.Mode))
	w.Bool(p.Retry)
	w.Int(p.Age)
	w.Int(p.Since)
}

func readLockRequest(r *pack.Reader) LockRequest {
	r.Tuple(5, 0)
	return LockRequest{Txn: readTxn(r), Mode: Mode(r.Byte()), Retry: r.Bool(), Age: r.Int(), Since: r.Int()}
}

func writeEdge(w *pack.Writer, e *Edge) {
	w.Array(5)
	writeTxn(w, e.Waiter)
	writeTxn(w, e.Blocker)
	w.Text(e.Branch)
	w.Text(e.Name)
	w.Int(e.Since)
}

func readEdge(r *pack.Reader) Edge {
	r.Tuple(5, 0)
	return Edge{Waiter: readTxn(r), Blocker: readTxn(r), Branch: readName(r), Name: r.Text(), Since: r.Int()}
}

func writeMetadata(w *pack.Writer, m *Metadata) {
	w.Array(2)
	w.Text(m.Memo)
	pack.Each(w, m.Others, func(w *pack.Writer, key *string) { w.Text(*key) })
}

func readMetadata(r *pack.Reader) *Metadata {
	r.Tuple(2, 0)
	return &Metadata{Memo: r.Text(), Others: pack.List(r, (*pack.Reader).Text)}
}

func writeSpent(w *pack.Writer, s Spent) {
	w.Array(3)
	w.Int(s.Locks)
	w.Int(s.Log)
	w.Int(s.Earlier)
}

func readSpent(r *pack.Reader) Spent {
	r.Tuple(3, 0)
	return Spent{Locks: r.Int(), Log: r.Int(), Earlier: r.Int()}
}
