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

// Standing is the state of a transaction, at one branch or as a whole.
type Standing uint8

// The states of a transaction. Their numbers are part of the wire format.
const (
	Running   Standing = iota // it has neither voted nor ended
	Prepared                  // the branch has voted YES
	Committed                 // the transaction has committed
	Aborted                   // the transaction can never commit
	TooOld                    // the branch cannot tell: it has forgotten commits of that age
	Lost                      // the branch cannot tell: it keeps no log, and has restarted since
	Unknown                   // to a client: the outcome could not be learned
)

var stateNames = []string{"RUNNING", "YES", "COMMITTED", "ABORTED", "TOO OLD", "LOST", "UNKNOWN"}

func (s Standing) String() string { return nameOf(stateNames, uint8(s)) }

// Message is any message on the bus. Fields that its Kind does not use are zero.
type Message struct {
	Kind     Kind
	End      End
	Standing Standing
	Retry    bool // the transaction has been aborted before, and keeps its Age. On a first request: its client runs it again after a wound
	Txn      TxnID
	Ref      Ref
	About    Ref    // the subject of an inquiry, in a session of the coordinator Txn.Coord; on an EXECUTE, the JSON request that it is of
	Age      int64  // Unix nanoseconds at BEGIN; Txn breaks ties
	Seq      uint64 // numbers a request, and is echoed by its answer
	Done     uint64 // how many of the request's operations have succeeded
	View     uint64 // numbers the coordinator's knowledge of the branches
	Retries  uint64 // how often the coordinator has run a whole transaction again
	Ops      Ops
	Values   []Value // one for each read among the Done operations
	Tokens   []FencingToken
	Failure  *Failure
	Progress *Progress
	Nodes    []Node
	Queues   []Queue
	Edges    []Edge
	// MaxPayload, on a greeting or heartbeat, is the largest NATS message that its sender can take, if that is below 1 MiB.
	MaxPayload uint64

	ReadOnly  bool   // on a transaction's first request: it reads a snapshot
	Snapshot  uint64 // numbers a coordinator's cuts from 1
	Votes     []Vote
	Snapshots *Progress // on a heartbeat: the cuts that its sender has finished with

	Whole    bool      // to a branch: these are all the transaction's operations there, though it stays open
	History  bool      // on a branch's status: it keeps history
	Result   string    // on a request to commit, and on a PREPARE: what to store with the key of its OnceAt
	Metadata *Metadata // on a PREPARE to such a branch

	Successor uint64 // on an owner's presence: the instance that is to take over from it
	Stage     Stage  // on a view: Moving if the client is to use another coordinator
	Patience  uint64 // on a view: how many heartbeats the client is to forgive, unless that is the usual
	Spent     Spent  // on a result that has been held up, and on a first request that is not the first try
}

// Spent is where a slow transaction's time went, in nanoseconds, for the coordinator's slow log.
type Spent struct {
	Locks, Log int64 // a branch's waits for locks, and for its log
	Earlier    int64 // the client's wait for earlier tries
}

// Vote is a question or an answer about a transaction that was undecided when a snapshot was taken: had the participant that Token
// names voted by then? The answer is Prepared if it had or never will, Running if it had not, or else Unknown.
type Vote struct {
	Txn      TxnID
	Standing Standing
	Token    FencingToken
	Age      int64 // of a plain-text transaction: for how many nanoseconds it has been prepared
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
