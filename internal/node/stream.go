package node

import (
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
)

// Stream is one of the two JetStream streams that all the branches of a deployment write to.
type Stream uint8

// The streams. A request to Events is about all its messages, and one to Changes about the branch's own.
const (
	Events Stream = iota
	Changes
)

// StreamOp is what a branch asks of a Stream.
type StreamOp uint8

// The requests to a stream.
const (
	// StreamPrepare creates the stream if need be, and describes it.
	StreamPrepare StreamOp = iota + 1
	// StreamNext returns the first message from Seq on, if there is any.
	StreamNext
	// StreamPut stores all of Messages or none, on condition that the last message is Seq. More than one needs a stream that is
	// Atomic.
	StreamPut
	// StreamDescribe describes the stream, and changes nothing. One that is Absent has the limits that it would be created with.
	StreamDescribe
)

// StreamRequest is one request to a stream.
type StreamRequest struct {
	ID       uint64 // echoed by the result
	Stream   Stream
	Op       StreamOp
	Seq      uint64
	Messages []Publication // not changed afterwards
	// AnyReplica tells that the message Seq itself should be there, so that any replica that has it may answer.
	AnyReplica bool
	// Age is the retention of a stream that has to be created, unless a flag says otherwise. It may be zero.
	Age time.Duration
}

// Publication is one message of a stream. Seq is zero until it is stored.
type Publication struct {
	Seq     uint64
	Subject string
	Header  nats.Header
	Data    []byte
}

// StreamResult answers a StreamRequest. Any but a put's may be stale.
type StreamResult struct {
	ID uint64
	// Err is a failure that may be temporary. Unless it is Refused, a put may be stored all the same, then or later.
	Err     error
	Refused bool
	// Conflict tells that this try has not stored a put, and that the caller must read the stream to learn what it holds.
	Conflict bool
	// Last is the last message, in a description of the stream or after a put that has been stored.
	Last uint64
	// Duplicate is set if the stream has dropped a put of one message for its ID: it is the earlier message with that ID.
	Duplicate uint64
	// AnyDuplicate tells the same of some message in a put of several.
	AnyDuplicate bool
	// Message answers StreamNext. With Duplicate it is the one that has the ID, unless that is gone.
	Message *Publication
	// The rest describes the stream. Atomic tells that it takes atomic batches. Room is how many more bytes it takes, and MaxBytes
	// the most that one message may have; both are -1 if there is no limit.
	Atomic         bool
	Room, MaxBytes int64
	// RoomLimit names the setting that limits Room.
	RoomLimit string
	// Capacity and MaxMessages are the most that the stream can hold, and MaxBatch the most messages that the server is known to
	// take in one put. None is a limit unless it is positive. RoomMessages is like Room.
	Capacity, MaxMessages, RoomMessages int64
	MaxBatch                            int
	// Name is the stream's, and Created its time of creation, which tells it from an earlier one of that name.
	Name    string
	Created int64
	Absent  bool
	// End is the last message that the stream has had, of any branch.
	End uint64
}

// The headers of a message of changes: the identity of the log that has numbered them, and the first and the last number.
const (
	feedHeader, firstHeader, lastHeader = "Txbus-Log", "Txbus-First", "Txbus-Last"
)

// Span is the changes that one message holds.
type Span struct{ Log, First, Last uint64 }

// Header returns the headers that tell the span.
func (s Span) Header() nats.Header {
	return nats.Header{feedHeader: {LogName(s.Log)}, firstHeader: {fmt.Sprint(s.First)}, lastHeader: {fmt.Sprint(s.Last)}}
}

// SpanOf is the reverse of Header. It reports false for a message that no branch has sent.
func SpanOf(h nats.Header) (s Span, ok bool) {
	_, err := fmt.Sscanf(h.Get(feedHeader)+" "+h.Get(firstHeader)+" "+h.Get(lastHeader), "%x %d %d", &s.Log, &s.First, &s.Last)
	return s, err == nil && s.First != 0 && s.First <= s.Last
}
