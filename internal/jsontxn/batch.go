package jsontxn

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"

	"github.com/txbus/txbus/bus"
)

// MaxBatch is the most transactions that one request may have.
const MaxBatch = 1000

const (
	batchStart, batchEnd = `{"outcome":"each","replies":[`, `]}`

	// A batch is accepted only if its reply has room for wrapBytes, and bareBytes for each transaction. That is enough for any
	// bare reply (see Reply.bare) and a comma. The JavaScript client knows both numbers.
	wrapBytes, bareBytes = 32, 224

	// entryMemory is about what a Request and an entry take in memory, apart from what they point to.
	entryMemory = 96
)

// Batch gathers the replies to a batch of requests. It keeps no more of them than fits one NATS message.
type Batch struct {
	entries []entry
	awaited int
	size    int // of the whole reply, as it stands
	memory  int
}

// entry is one transaction's reply, once it has ended.
type entry struct {
	text []byte
	bare []byte // the bare reply, or nil if text is within bareBytes
}

func (e *entry) memory() int { return cap(e.text) + cap(e.bare) }

// NewBatch returns a Batch that awaits n replies. Or else it returns the reply that refuses it, since limit bytes might not hold
// all its outcomes.
func NewBatch(n, limit int) (*Batch, *Reply) {
	if most := (limit - wrapBytes) / bareBytes; n > most {
		detail := fmt.Sprintf(`"each" may have %d transactions, since their outcomes must fit the NATS server's max_payload`, most)
		return nil, Abort(&bus.Failure{Cause: bus.TooLarge, Detail: detail}, NoIndex)
	}
	return &Batch{entries: make([]entry, n), awaited: n, size: wrapBytes, memory: n * entryMemory}, nil
}

// Memory returns about how many bytes the batch holds.
func (b *Batch) Memory() int { return b.memory }

// Awaited returns how many replies have yet to be added.
func (b *Batch) Awaited() int { return b.awaited }

// Add takes the reply to the request at an index. It keeps nothing that the reply refers to, since a coordinator reuses a
// transaction's memory.
func (b *Batch) Add(batchIndex int, reply *Reply, limit int) {
	e := &b.entries[batchIndex]
	e.text = reply.Encode(limit)
	if len(e.text) >= bareBytes {
		e.bare = reply.bare().Encode(limit)
	}
	if cap(e.text) > 2*max(len(e.text), bareBytes) {
		e.text = bytes.Clone(e.text) // frees the room of results that proved too large
	}
	b.awaited--
	b.size += len(e.text) + len(",")
	b.memory += e.memory()
	b.fit(limit)
}

// fit replaces the longest replies by their bare forms until all fit, and reports whether they do.
func (b *Batch) fit(limit int) bool {
	for b.size > limit {
		longest := &b.entries[0]
		for i := range b.entries {
			if e := &b.entries[i]; len(e.text) > len(longest.text) {
				longest = e
			}
		}
		if longest.bare == nil {
			return false
		}
		b.size -= len(longest.text) - len(longest.bare)
		b.memory -= cap(longest.text)
		*longest = entry{text: longest.bare}
	}
	return true
}

// Encode returns the reply to a complete batch, in up to limit bytes. That can lack room for the outcomes only if the limit has shrunk
// since NewBatch, as by a move to another NATS server. Then all of them are unknown.
func (b *Batch) Encode(limit int) []byte {
	if !b.fit(limit) {
		f := &bus.Failure{Cause: bus.Unavailable, Detail: "the NATS server's max_payload has shrunk, and the outcomes no longer fit"}
		reply := Abort(f, NoIndex)
		reply.State = bus.Unknown
		reply.Error.Retryable = false // some of them may have no idempotency key
		return reply.Encode(limit)
	}
	text := append(make([]byte, 0, b.size), batchStart...)
	for i := range b.entries {
		text = append(separate(text), b.entries[i].text...)
	}
	return append(text, batchEnd...)
}

// bare returns the reply with only what its sender must have to go on: no results, no key or branch to blame, no count of retries,
// and only its code for a message.
func (r *Reply) bare() Reply {
	e := cmp.Or(r.fault(), &Error{Code: replyTooLarge, Index: NoIndex})
	return Reply{
		State: r.State, Txn: r.Txn, Repeated: r.Repeated, DryRun: r.DryRun,
		Error: &Error{Code: e.Code, Index: e.Index, Retryable: e.Retryable, Message: strings.ReplaceAll(e.Code, "_", " ")},
	}
}
