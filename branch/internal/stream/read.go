package stream

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// A read keeps all that it asks for, and asks for no more than the network carries in about paceTime. What is on its way
// holds up everything else on the connection, heartbeats included.
const (
	paceTime              = 500 * time.Millisecond
	leastBatch, mostBatch = 64 << 10, 4 << 20
	// mostWindow is how many entries may be asked of the leader at once. Their sizes are not known beforehand.
	mostWindow = 32
	// One entry gets this long to arrive, and twice as long after each time that it has not.
	leastPatience, mostPatience = jsclient.ReadTime, 48 * time.Second
)

// pace is what reads have learned of the network and the server.
type pace struct {
	batch      int           // the most bytes to ask for at once
	patience   time.Duration // for one entry
	leaderOnly bool          // direct gets are of no use here
}

func newPace() pace { return pace{batch: 4 * leastBatch, patience: leastPatience} }

func (p *pace) learn(bytes int, took time.Duration, err error) {
	switch {
	case errors.Is(err, natsreq.ErrSilent):
		p.batch, p.patience = leastBatch, min(2*p.patience, mostPatience)
		return
	case took > 2*paceTime:
		p.batch = max(p.batch/2, leastBatch)
	case took < paceTime && bytes >= p.batch:
		p.batch = min(2*p.batch, mostBatch)
	}
	if bytes > 0 && took < leastPatience/2 {
		p.patience = leastPatience
	}
}

// reader reads a log's entries. It is for one goroutine.
type reader struct {
	loc  *location
	loss *lossCheck
	pace pace
}

// read is node.LogRead. It tries a direct get from any replica first, unless the request needs the leader's answer.
func (r *reader) read(ctx context.Context, request node.LogRequest, result *node.LogResult) error {
	s, err := r.loc.info(ctx)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return r.loc.missing(ctx, &r.loss.grace)
	}
	if err == nil {
		err = r.loss.check(s)
	}
	if err != nil {
		return err
	}
	result.First, result.Last = s.State.FirstSeq, s.State.LastSeq
	result.FromLeader = true
	if !s.State.LastTime.IsZero() {
		// The read itself counts as idle time, or a new owner's clock would lose that much at each restart.
		defer func(infoAt time.Time) { result.Idle = s.TimeStamp.Sub(s.State.LastTime) + time.Since(infoAt) }(time.Now())
	}
	first := max(request.Seq, result.First)
	if first > result.Last {
		return nil
	}
	last := min(result.Last, first+uint64(request.Limit)-1)
	var got batch
	if !request.FromLeader && s.Config.AllowDirect && !r.pace.leaderOnly {
		got, _ = r.fetch(ctx, first, last, r.readDirect) // the leader tells what is wrong
		result.FromLeader = len(got.entries) == 0
	}
	if result.FromLeader {
		got, err = r.fetch(ctx, first, last, r.readFromLeader)
	}
	result.Entries = got.entries
	if len(got.entries) > 0 {
		return nil
	}
	if errors.Is(err, natsreq.ErrSilent) {
		return fmt.Errorf("entry %d of stream %s does not arrive, though JetStream answers: is a max_payload on the way smaller than when it was written?", first, r.loc.name)
	}
	return err
}

// batch is consecutive entries.
type batch struct {
	next, last uint64
	entries    []node.LogEntry
	bytes      int
}

func (b *batch) add(data []byte) {
	b.entries = append(b.entries, node.LogEntry{Seq: b.next, Data: data})
	b.next++
	b.bytes += len(data)
}

func (r *reader) fetch(ctx context.Context, first, last uint64, how func(context.Context, *batch) error) (batch, error) {
	b, began := batch{next: first, last: last}, time.Now()
	err := how(ctx, &b)
	r.pace.learn(b.bytes, time.Since(began), err)
	return b, err
}

// readDirect asks once for a run of entries. Any replica may answer, and so may a mirror.
func (r *reader) readDirect(ctx context.Context, b *batch) error {
	count := int(b.last - b.next + 1)
	call := r.loc.js.Open(count + 16)
	defer call.Close()
	call.Send(natsreq.Request{
		Subject: r.loc.js.Subject("DIRECT.GET." + r.loc.name),
		Data:    fmt.Appendf(nil, `{"seq":%d,"batch":%d,"max_bytes":%d}`, b.next, count, r.pace.batch),
	})
	for more := true; more && b.next <= b.last; {
		err := call.Await(ctx, r.pace.patience, func(msg *nats.Msg) bool {
			switch h := msg.Header; {
			case h.Get("Status") != "":
				more = false // the end of the run, or no such entry
			case h.Get(jetstream.StreamHeader) == "":
				return false
			case h.Get(jetstream.StreamHeader) != r.loc.name || h.Get("Nats-Num-Pending") == "":
				// A mirror, or a server before 2.11, which gives one entry at a time.
				more, r.pace.leaderOnly = false, true
			case h.Get(jetstream.SequenceHeader) != strconv.FormatUint(b.next, 10):
				more = false
			default:
				b.add(msg.Data)
			}
			return true
		})
		if err != nil {
			r.pace.leaderOnly = r.pace.leaderOnly || errors.Is(err, natsreq.ErrDenied)
			return err
		}
	}
	return nil
}

// readFromLeader asks for each entry by itself. They come in base64, and in any order.
func (r *reader) readFromLeader(ctx context.Context, b *batch) error {
	call := r.loc.js.Open(4 * mostWindow)
	defer call.Close()
	outOfOrder := map[uint64][]byte{}
	asked, awaited, window, largest := b.next, 0, 1, 1
	var refused error
	for {
		for ; asked <= b.last && awaited < window && b.bytes+awaited*largest < r.pace.batch && refused == nil; asked++ {
			call.Send(natsreq.Request{Subject: r.loc.js.Subject("STREAM.MSG.GET." + r.loc.name), Data: fmt.Appendf(nil, `{"seq":%d}`, asked)})
			awaited++
		}
		if awaited == 0 {
			break
		}
		err := call.Await(ctx, r.pace.patience, func(msg *nats.Msg) bool {
			var answer jsapi.MessageAnswer
			ours, err := jsapi.Decode(msg, "stream_msg_get", &answer)
			if err != nil {
				refused = err
			} else if ours {
				outOfOrder[answer.Message.Seq] = answer.Message.Data
				largest = max(largest, len(answer.Message.Data))
			}
			return ours
		})
		if err != nil {
			return err
		}
		awaited--
		window = min(window+1, mostWindow)
		for data, ok := outOfOrder[b.next]; ok; data, ok = outOfOrder[b.next] {
			delete(outOfOrder, b.next)
			b.add(data)
		}
	}
	if jsapi.Code(refused) == jetstream.JSErrCodeMessageNotFound {
		return nil
	}
	return refused
}
