package sim

import (
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/internal/once"
)

// A seed may begin on logs of format 1, so that their migration meets standbys, mirrors and stale reads. They are written here
// from docs/internals/log-format.md.

// oldChange is what a vote locks or writes of one key. Action is one of the numbers below.
type oldChange struct {
	name   string
	mode   bus.Mode
	action uint8
	amount int64
	text   string
}

const oldLock, oldAdd, oldIdempotencyRecord = 0, 1, 4

// writeFormat1 gives a branch that has yet to start a log with two commits, and returns their operations. One is a deposit under an
// idempotency key, and the other a deposit after a scan.
func (js *JetStream) writeFormat1(branch string) (keyed, plain []bus.Op) {
	deposit := bus.Op{Verb: bus.Deposit, Branch: branch, Name: "a0", Amount: 7}
	keyed = once.At(branch, "old", "f", []bus.Op{deposit})
	add := oldChange{name: deposit.Name, mode: bus.Exclusive, action: oldAdd, amount: deposit.Amount}
	keyRecord := oldChange{name: "ONCE old", mode: bus.Exclusive, action: oldIdempotencyRecord, amount: startOfTime.Add(1000 * time.Hour).UnixNano(), text: bus.Ops(keyed).IdempotencyKey().Text}
	log := js.log(branch)
	for i, changes := range [][]oldChange{
		{keyRecord, {name: "(every key)", mode: bus.Escrow, action: oldLock}, add},
		{{name: "(every key)", mode: bus.Exclusive, action: oldLock}, add},
	} {
		seq := uint64(i + 1)
		entry := oldEntry(seq, oldVote(branch, seq, changes))
		log.entries, log.bytes = append(log.entries, entry), log.bytes+storedSize(entry)
	}
	return keyed, []bus.Op{deposit}
}

// oldVote returns the record of a sole participant's vote.
func oldVote(branch string, n uint64, changes []oldChange) []byte {
	w := pack.NewWriter()
	w.Array(10)
	w.Byte(1) // a vote
	w.Text("old-" + branch)
	for _, number := range []uint64{n, 1, n, n, n} { // its number, its client's session and number, its age and its log index
		w.Uint(number)
	}
	w.Array(1)
	w.Array(3)
	w.Text(branch)
	w.Uint(1) // the epoch
	w.Uint(1) // the link
	w.Array(0)
	pack.Each(w, changes, func(w *pack.Writer, c *oldChange) {
		w.Array(6)
		w.Text(c.name)
		w.Byte(uint8(c.mode))
		w.Byte(c.action)
		w.Int(c.amount)
		w.Int(0)
		w.Blob(c.text)
	})
	return w.Data()
}

// oldEntry returns an entry of the first epoch that is a whole batch of one record.
func oldEntry(seq uint64, record []byte) []byte {
	b := []byte("TXBL\x01\x03")
	for _, number := range []uint64{seq, 1, 1} {
		b = binary.BigEndian.AppendUint64(b, number)
	}
	b = append(binary.AppendUvarint(append(b, 1), uint64(len(record))), record...)
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)))
}
