package stream

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// A read keeps all that it asks for, and asks for no more than the link carries in about paceTime. What is on its way
// holds up everything else on the connection, heartbeats included.
const (
	paceTime              = 500 * time.Millisecond
	leastBatch, mostBatch = 64 << 10, 4 << 20
	// mostWindow is how many entries may be asked of the leader at once. Their sizes are not known beforehand.
	mostWindow = 32
	// One entry gets this long to arrive, and twice as long after each time that it has not.
	leastPatience, mostPatience = 1500 * time.Millisecond, 48 * time.Second
)

// pace is what reads have learned of the link and the server.
type pace struct {
	batch      int
	patience   time.Duration
	leaderOnly bool // direct gets are of no use here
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

// read is node.LogRead.
func (l *Log) read(ctx context.Context, r node.LogRequest, result *node.LogResult) error {
	s, err := l.lookUp(ctx)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return l.missing(ctx, &l.missed)
	}
	if err == nil {
		err = l.checkReach(s)
	}
	if err != nil {
		return err
	}
	result.First, result.Last = s.State.FirstSeq, s.State.LastSeq
	if result.Sure = true; !s.State.LastTime.IsZero() {
		// A new owner's clock would lose the time that the entries take, at each restart.
		defer func(lookedAt time.Time) { result.Idle = s.TimeStamp.Sub(s.State.LastTime) + time.Since(lookedAt) }(time.Now())
	}
	first := max(r.Seq, result.First)
	if first > result.Last {
		return nil
	}
	last := min(result.Last, first+uint64(r.Limit)-1)
	var got batch
	if !r.Sure && s.Config.AllowDirect && !l.pace.leaderOnly {
		got, _ = l.fetch(ctx, first, last, l.readDirect) // the leader tells what is wrong
		result.Sure = len(got.entries) == 0
	}
	if result.Sure {
		got, err = l.fetch(ctx, first, last, l.readFromLeader)
	}
	if result.Entries = got.entries; len(got.entries) > 0 {
		return nil
	}
	if errors.Is(err, natsreq.ErrSilent) {
		return fmt.Errorf("entry %d of stream %s does not arrive, though JetStream answers: is a max_payload on the way smaller than when it was written?", first, l.name)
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

func (l *Log) fetch(ctx context.Context, first, last uint64, how func(context.Context, *batch) error) (batch, error) {
	b, began := batch{next: first, last: last}, time.Now()
	err := how(ctx, &b)
	l.pace.learn(b.bytes, time.Since(began), err)
	return b, err
}

// readDirect asks once for a run of entries. Any replica may answer, and so may a mirror.
func (l *Log) readDirect(ctx context.Context, b *batch) error {
	count := int(b.last - b.next + 1)
	call := l.api.Open(count + 16)
	defer call.Close()
	call.Send(natsreq.Request{
		Subject: l.api.Subject("DIRECT.GET." + l.name),
		Data:    fmt.Appendf(nil, `{"seq":%d,"batch":%d,"max_bytes":%d}`, b.next, count, l.pace.batch),
	})
	for more := true; more && b.next <= b.last; {
		err := call.Await(ctx, l.pace.patience, func(msg *nats.Msg) bool {
			switch h := msg.Header; {
			case h.Get("Status") != "":
				more = false // the end of the run, or no such entry
			case h.Get(jetstream.StreamHeader) == "":
				return false
			case h.Get(jetstream.StreamHeader) != l.name || h.Get("Nats-Num-Pending") == "":
				// A mirror, or a server before 2.11, which gives one entry at a time.
				more, l.pace.leaderOnly = false, true
			case h.Get(jetstream.SequenceHeader) != strconv.FormatUint(b.next, 10):
				more = false
			default:
				b.add(msg.Data)
			}
			return true
		})
		if err != nil {
			l.pace.leaderOnly = l.pace.leaderOnly || errors.Is(err, natsreq.ErrDenied)
			return err
		}
	}
	return nil
}

// readFromLeader asks for each entry by itself. They come in base64, and in any order.
func (l *Log) readFromLeader(ctx context.Context, b *batch) error {
	call := l.api.Open(4 * mostWindow)
	defer call.Close()
	early := map[uint64][]byte{}
	asked, awaited, window, largest := b.next, 0, 1, 1
	var refused error
	for {
		for ; asked <= b.last && awaited < window && b.bytes+awaited*largest < l.pace.batch && refused == nil; asked++ {
			call.Send(natsreq.Request{Subject: l.api.Subject("STREAM.MSG.GET." + l.name), Data: fmt.Appendf(nil, `{"seq":%d}`, asked)})
			awaited++
		}
		if awaited == 0 {
			break
		}
		err := call.Await(ctx, l.pace.patience, func(msg *nats.Msg) bool {
			var answer jsapi.MessageAnswer
			ours, err := jsapi.Decode(msg, "stream_msg_get", &answer)
			if err != nil {
				refused = err
			} else if ours {
				early[answer.Message.Seq] = answer.Message.Data
				largest = max(largest, len(answer.Message.Data))
			}
			return ours
		})
		if err != nil {
			return err
		}
		awaited--
		window = min(window+1, mostWindow)
		for data, ok := early[b.next]; ok; data, ok = early[b.next] {
			delete(early, b.next)
			b.add(data)
		}
	}
	if jsapi.Code(refused) == jetstream.JSErrCodeMessageNotFound {
		return nil
	}
	return refused
}
