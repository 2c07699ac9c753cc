package bus

import (
	"cmp"
	"strconv"
)

// TxnID names one attempt of a transaction: the Nth of a coordinator, counting from 1. With N zero
// it names a plain-text transaction, and Coord holds the name that its sender chose.
type TxnID struct {
	Coord string
	N     uint64
}

// String returns a name such as tx42@A-k3x9q2m1.
func (id TxnID) String() string { return string(id.appendTo(make([]byte, 0, 32))) }

func (id TxnID) appendTo(b []byte) []byte {
	if id.N != 0 {
		b = append(strconv.AppendUint(append(b, "tx"...), id.N, 10), '@')
	}
	return append(b, id.Coord...)
}

// Compare orders IDs by coordinator, then by number.
func (id TxnID) Compare(other TxnID) int {
	return cmp.Or(cmp.Compare(id.Coord, other.Coord), cmp.Compare(id.N, other.N))
}

// Ref is a client's name for a transaction: the Nth of its session, counting from 1. Unlike a
// TxnID, it stays the same while the coordinator retries.
type Ref struct {
	Session uint64 // random, and known only to the client and the nodes
	N       uint64
}

// Kind tells what a message is, and so which of its fields count.
type Kind uint8

// The kinds of message. Their numbers are part of the wire format.
const (
	// From a client to a coordinator.
	KindHello   Kind = iota + 1 // open a session
	KindRequest                 // run a transaction's next operations
	KindCancel                  // abort a transaction, unless it is too late
	KindPing                    // a client's heartbeat, which acknowledges outcomes
	KindBye                     // a session ends, or a coordinator stops
	KindInquire                 // how did a commit end whose coordinator is gone? It is passed on to the branches

	// From a coordinator to a client.
	KindView    // the session is open, and these are the branches
	KindReply   // a request is done, and the transaction stays open
	KindOutcome // the transaction has ended
	KindExpired // there is no such session

	// To a branch, from a coordinator or another participant.
	KindExecute // run operations, and perhaps vote
	KindCommit  // the decision is to commit
	KindAbort   // the decision is to abort
	KindResolve // say whether you have voted YES, and if not, never do
	KindDoubt   // the transaction is in doubt for now, so fail those that wait for its locks
	KindForget  // nobody will ask about this commit any more

	// From a branch.
	KindResult  // the answer to KindExecute or KindResolve
	KindWound   // abort a transaction that is in an older one's way; the deadlock detector sends this too
	KindDone    // a KindCommit or KindForget is in the log
	KindVerdict // the answer to KindInquire; a coordinator passes this on to the client

	// Between a client and a coordinator, and between a coordinator and a branch.
	KindWaiting // the request has arrived, and may be waiting for a lock
	KindProbe   // repeat the answer to a request that is known to have arrived

	// Between nodes.
	KindBeat     // a coordinator's heartbeat
	KindStatus   // a branch's answer to KindBeat, or the announcement of a new owner
	KindPresence // a heartbeat among the owner and the standbys of one branch

	// Between branches and the deadlock detector.
	KindWaits     // every lock at a branch that has waiters
	KindConfirm   // are these waits still going on?
	KindConfirmed // the waits that are

	// Between a coordinator and the branches, to take a snapshot that is consistent across them.
	KindBarrier    // freeze a copy of the keys, and pause: no new vote takes effect
	KindBarrierAck // done, and these transactions are undecided here
	KindResume     // end the pause, and say which of these transactions had voted here before it
	KindResumed    // the answers, sent after a read barrier has shown that the sender is still the owner
	KindDrop       // nobody reads the snapshot any more

	// Between a branch and the oldest coordinator, so that branches store their events one after another.
	KindTurn  // the branch has events to store
	KindGrant // it may store them now
	KindYield // it has finished
)

var kindNames = []string{"", "HELLO", "REQUEST", "CANCEL", "PING", "BYE", "INQUIRE", "VIEW", "REPLY",
	"OUTCOME", "EXPIRED", "EXECUTE", "COMMIT", "ABORT", "RESOLVE", "DOUBT", "FORGET", "RESULT", "WOUND",
	"DONE", "VERDICT", "WAITING", "PROBE", "BEAT", "STATUS", "PRESENCE", "WAITS", "CONFIRM", "CONFIRMED",
	"BARRIER", "BARRIER-ACK", "RESUME", "RESUMED", "DROP", "TURN", "GRANT", "YIELD"}

func (k Kind) String() string { return nameOf(kindNames, uint8(k)) }

// End tells what follows a request's operations.
type End uint8

// The ends of a request. Their numbers are part of the wire format.
const (
	EndOpen    End = iota // the transaction stays open
	EndCommit             // to a coordinator: commit
	EndAbort              // to a coordinator: abort
	EndPrepare            // to a branch: vote, and commit at once if it is the only participant
	EndConfirm            // to a branch: the transaction only read; confirm its locks and release them
	EndDryRun             // to either: find whatever a commit would, and then abort
)

// TxnState is the state of a transaction, at one branch or as a whole.
type TxnState uint8

// The states of a transaction. Their numbers are part of the wire format.
const (
	Running   TxnState = iota // it has neither voted nor ended
	Prepared                  // the branch has voted YES
	Committed                 // the transaction has committed
	Aborted                   // the transaction can never commit
	TooOld                    // the branch cannot tell: it has forgotten commits of that age
	Lost                      // the branch cannot tell: it keeps no log, and has restarted since
	Unknown                   // to a client: the outcome could not be learned
)

var stateNames = []string{"RUNNING", "YES", "COMMITTED", "ABORTED", "TOO OLD", "LOST", "UNKNOWN"}

func (s TxnState) String() string { return nameOf(stateNames, uint8(s)) }

// Message is any message on the bus. The table shows what each kind carries, and all other fields are zero. A name with ()
// is a value that shares a field with another, and has methods of its own in fields.go. "First" is a transaction's first
// request, or the answer to that. A message to a branch about a transaction or a snapshot also has that branch's fencing token
// in Tokens.
//
//	HELLO        Seq
//	VIEW         Ref (the session), Seq (of the HELLO), View, Nodes, Stage, Patience, Failure (why Nodes may be incomplete)
//	REQUEST      Ref, Seq, Ops, End. First: Age (of a retry), ReadOnly, ClientRetries(), Spent. Later: Txn.
//	             To commit: View, Result, and if it only publishes, Tokens (the branch for its events)
//	REPLY        Ref, Seq, Txn, Done, Values. First: Age
//	OUTCOME      Ref, Seq, Txn, State, Failure, Done, Values, Retries. First, unless it has committed: Age
//	CANCEL       Ref, Txn. From an operator: only Txn
//	PING, BYE    Ref (the session), Seq, Progress. A coordinator's BYE has nothing
//	EXPIRED      Ref (the session), Stage
//	INQUIRE      Ref, About, Txn (only the lost coordinator's name), Tokens (of the participants to ask)
//	VERDICT      Ref, State. After a commit: Txn, Values. To the client: Tokens (the branch that answers)
//
//	EXECUTE      Txn, OpCount(), Ops, End, KeepsValues(). First: Age, Retry, Whole, JSONRequest().
//	             To prepare: Ref, Tokens (of all participants), Result, Metadata. In a snapshot: Snapshot, Votes
//	RESULT       Txn, OpCount(), State, Failure, Done, Values, Spent. To another participant: Provisional()
//	WAITING      Txn, Failure (the key, and its holder as Rival). To a client: Ref, Seq, and first Age.
//	             From a branch: OpCount(), Done, Values
//	PROBE        Ref from a client, Txn from a coordinator
//	COMMIT       Txn. For a snapshot's reader: Snapshot
//	ABORT        Txn, State (Lost asks a participant to give the transaction up)
//	RESOLVE      Txn, Failure (for a participant that has not voted to report), State (Lost if the sender has given up)
//	DOUBT        Txn, Failure (the participant that cannot be reached)
//	FORGET       Txn. From an operator: only Tokens (the logs that are given up)
//	DONE         Txn, Acknowledges()
//	WOUND        Txn, Failure
//
//	BEAT         Seq, Nodes (the sender), Progress, Snapshots, Tokens (the names of the branches that it reaches)
//	STATUS       Seq, Nodes (the sender), History, Tokens (the register's list of branches)
//	PRESENCE     Nodes (the sender), Addressee(), Successor
//	WAITS        Seq, Queues, Tokens (the sender's name and epoch)
//	CONFIRM      Seq, Edges; and so has CONFIRMED
//	TURN         Seq; and so have GRANT and YIELD
//
//	BARRIER      Snapshot, MaxPause()
//	BARRIER-ACK  Snapshot, Votes (the undecided transactions); or Failure, Collided()
//	RESUME       Snapshot, Votes (questions), BarrierSpread()
//	RESUMED      Snapshot, Votes (answers); or Failure
//	DROP         Snapshot
//
// HELLO, VIEW, PING, BEAT, STATUS and PRESENCE may also have MaxPayload.
type Message struct {
	Kind     Kind
	End      End
	State    TxnState
	Retry    bool // the transaction has been aborted before, and keeps its Age
	Txn      TxnID
	Ref      Ref
	About    Ref    // the transaction that an inquiry is about, in a session of the coordinator Txn.Coord
	Age      int64  // Unix nanoseconds at BEGIN, which is the transaction's priority; Txn breaks ties
	Seq      uint64 // the sender's number for the message, which any answer echoes
	Done     uint64 // how many of the request's operations have succeeded
	View     uint64 // the version of the coordinator's list of branches
	Retries  uint64 // how often the coordinator has run a whole transaction again
	Ops      Ops
	Values   []Value // one for each read among the Done operations
	Tokens   []FencingToken
	Failure  *Failure
	Progress *Progress // the transactions that the sender has finished with
	Nodes    []Node
	Queues   []Queue
	Edges    []Edge
	// MaxPayload is the largest NATS message that the sender can take, if that is below 1 MiB.
	MaxPayload uint64

	ReadOnly  bool   // the transaction reads a snapshot
	Snapshot  uint64 // numbers a coordinator's snapshots from 1
	Votes     []Vote
	Snapshots *Progress // the snapshots that the sender has finished with

	Whole    bool      // these are all the transaction's operations at the branch, though it stays open
	History  bool      // the branch keeps history
	Result   string    // what to keep in the idempotency record of the transaction's OnceAt
	Metadata *Metadata // only to a branch that keeps history

	Successor uint64 // the Instance that is to take over from the owner
	Stage     Stage  // Moving if the client is to use another coordinator
	Patience  uint64 // how many missed heartbeats the client is to tolerate, unless that is the default
	Spent     Spent
}

// Spent is where a slow transaction's time went, in nanoseconds, for the coordinator's slow log.
type Spent struct {
	Locks, Log int64 // a branch's waits for locks, and for its log
	Earlier    int64 // the client's wait for earlier tries
}

// Vote is a question or an answer about a transaction that was undecided when a snapshot was taken: had the participant that Token
// names voted by then? The answer is Prepared if it had or never will, Running if it had not, or else Unknown.
type Vote struct {
	Txn         TxnID
	State       TxnState
	Token       FencingToken
	PreparedFor int64 // of a plain-text transaction: for how many nanoseconds it has been prepared
}

// TokenOf returns the message's fencing token for a branch.
func (m *Message) TokenOf(branch string) (FencingToken, bool) {
	for _, token := range m.Tokens {
		if token.Branch == branch {
			return token, true
		}
	}
	return FencingToken{}, false
}
